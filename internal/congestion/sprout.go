package congestion

import (
	"time"

	"sprouttunnel/forecast"
)

const (
	// firstRate and firstRTT stand in until the first report.
	firstRate = 250e3
	firstRTT  = 40 * time.Millisecond
	// slowestRate keeps every division finite: one packet in 300 ms.
	slowestRate = 5000.0

	// mostAge is how far past the round trip a late report is extrapolated.
	mostAge = 50 * time.Millisecond
	// overrunScale is the delay beyond the budget that halves the window on a
	// short path. A longer one has more in flight, and needs a smaller cut.
	overrunScale = 55 * time.Millisecond
	// hasteSpan is the longest round trip that gets a profile's full haste. On
	// a longer one it would go unchecked for too long.
	hasteSpan = 50 * time.Millisecond

	// The safe rate halves after this much queueing or silence on the link, or
	// this long without a report.
	queueScale = 150 * time.Millisecond
	blindScale = 1500 * time.Millisecond
	// deadScale is the time without a report after which the link is as likely
	// down as the way back, and light flows soon stop adding to its queue.
	deadScale = 2 * blindScale
	// leastLightRate keeps a call's newest packets going out in any outage, so
	// that it resumes when this direction does, and not only when both have.
	leastLightRate = slowestRate / 2
	// safeGain is under one, so that light flows alone build no standing queue.
	safeGain = 0.9
	// lightBurst is what light flows may send at once past a shut window.
	lightBurst = 2 * PacketBytes

	// queueSpan is the time, at the usual rate, that may wait in the fair
	// queue: the life of a forecast, and as much again for Cubic's sawtooth.
	queueSpan = 2 * forecast.Life
)

// sprout is the default sender. The window is what the forecast delivers from
// the last report until a packet sent now has used its delay budget, and the
// pace rises and falls with the room left in it. Light flows ignore the pace,
// and past the window they are only thinned. docs/engine.md has the reasons.
type sprout struct {
	profile profile
	gauge   gauge
	lookout lookout
	// rivalry, while set, replaces the window.
	rivalry *rivalry
	rebases int
	opening opening

	// cut, minRTT, rtt and overdue are from the last report.
	cut, minRTT, rtt, overdue time.Duration
	inFlight                  float64
	budget                    time.Duration

	pace, overdraft bucket
	wake            wake
}

func newSproutEngine(s Settings, now time.Duration) forecast.Engine {
	return forecast.NewBayes(profileOf(s).engine, now)
}

func newSprout(settings Settings, now time.Duration) Controller {
	s := &sprout{
		profile: profileOf(settings), gauge: gauge{rate: firstRate, usual: firstRate, at: now},
		cut: now - firstRTT, minRTT: firstRTT, rtt: firstRTT, opening: opening{window: firstWindow, filledRate: firstRate},
	}
	s.budget = s.profile.budgetOn(&s.gauge, s.minRTT)
	s.lookout.restart(now)
	return s
}

func (s *sprout) Feedback(r *Report) {
	s.gauge.update(r, s.maybeShared())
	s.cut, s.minRTT, s.overdue, s.inFlight = r.Cut, r.MinRTT, r.Overdue, float64(r.InFlight)
	if r.RTT > 0 {
		s.rtt = r.RTT
	}
	s.budget = s.profile.budgetOn(&s.gauge, s.minRTT)

	s.opening.feedback(r, s.budget)
	if s.opening.window > 0 || r.Now-s.opening.endedAt < usualRise {
		s.gauge.usual = s.gauge.rate // what came before was a guess
	}

	s.watchRivals(r)
	s.setRates(r.Now)
}

// maybeShared reports whether the forecast may have been measured behind
// someone else's queue, and so is not the link's rate.
func (s *sprout) maybeShared() bool { return s.rivalry != nil || s.lookout.suspicious() }

func (s *sprout) watchRivals(r *Report) {
	switch s.lookout.observe(r, delayScale{s.gauge.packetTime(), s.budget}, s.rivalry != nil) {
	case foreignQueue:
		if s.rivalry == nil {
			s.rivalry = newRivalry(r.Now, max(s.gauge.usual/4, s.gauge.rate)*s.rtt.Seconds())
		}
		s.rivalry.drained(s.lookout.before, s.lookout.floor, s.budget)
	case longerPath:
		s.rebases++
		s.rivalry = nil
	case noRival:
		s.rivalry = nil
	case noFinding:
	}
	if s.rivalry != nil {
		s.rivalry.feedback(r)
	}
}

func (s *sprout) Sent(now time.Duration, bytes int) {
	if s.room(now) < 0 || s.thinning(now) {
		s.overdraft.add(now, bytes, lightBurst+PacketBytes)
	}
	if s.inFlight >= s.opening.window {
		s.pace.add(now, bytes, s.burst(now)+2*PacketBytes)
	}
	s.inFlight += float64(bytes)
	s.lookout.sent(now, seconds(float64(bytes)/s.gauge.rate))
}

func (s *sprout) SentLight(now time.Duration) { s.wake.light(now, s.gauge.rate) }

func (s *sprout) SendAt(now time.Duration, d Demand) time.Duration {
	s.setRates(now)
	switch {
	case d.Light && s.thinning(now):
		return min(s.overdraft.below(now, lightBurst), s.lookout.doneAt)
	case d.Light && s.rivalry != nil:
		if s.inFlight < 2*s.rivalry.window+s.gauge.usual*s.rtt.Seconds() {
			return now
		}
		return Never
	case d.Light && s.room(now) >= 0:
		return now
	case d.Light:
		return s.overdraft.below(now, lightBurst)
	case s.inFlight < s.opening.window:
		return now
	case s.lookout.pausing(now):
		return s.lookout.listenAt
	case s.rivalry != nil && s.inFlight >= s.rivalry.window:
		return Never
	default:
		at := s.pace.below(now, s.burst(now))
		if at > now {
			s.opening.filledAt, s.opening.filledRate = now, s.gauge.usual
		}
		return at
	}
}

// age is how much older than it must be the last report is.
func (s *sprout) age(now time.Duration) time.Duration { return max(now-s.cut-s.minRTT, 0) }

// room returns the bytes left in the window; it is negative past it.
func (s *sprout) room(now time.Duration) float64 {
	horizon := (s.minRTT + s.budget).Seconds() + s.profile.ageCredit*min(s.age(now), mostAge).Seconds()
	overrun := ratio(max(s.overdue-s.budget, 0), max(overrunScale, 2*s.minRTT-overrunScale))
	window := s.gauge.rate * horizon / (1 + overrun)
	return max(window, s.profile.leastPackets*PacketBytes, s.opening.window) - s.inFlight
}

// safeRate is what may be sent past the window. In an outage the reports say
// that nothing moves, and it falls fast, because all that is sent delays the
// recovery. When the reports themselves stop, the link is more likely fine.
func (s *sprout) safeRate(now time.Duration) float64 {
	doubt := ratio(s.overdue, queueScale) + ratio(s.age(now), blindScale)
	return safeGain * s.gauge.rate / (1 + doubt)
}

// lightRate is what light flows may send past the window.
func (s *sprout) lightRate(now time.Duration) float64 {
	blind := ratio(s.age(now), deadScale)
	return max(s.safeRate(now)/(1+blind*blind), leastLightRate)
}

// heavyRate is the pace: the forecast, plus what closes the gap to the window.
func (s *sprout) heavyRate(now time.Duration) float64 {
	if s.rivalry != nil {
		return s.rivalry.pace(s.rtt)
	}
	rate := s.gauge.rate
	ahead := min(s.pace.level(now), s.wake.lead(now, rate))
	closing := rate + (s.room(now)+ahead)/s.profile.settle.Seconds()
	fastest := rate * (1 + s.profile.haste*min(ratio(hasteSpan, s.minRTT), 1))
	return max(min(closing, fastest), s.profile.trickle*s.safeRate(now))
}

// thinning reports whether light flows must give way to a drain too. Beside a
// known rival they are spared, unless the delay has already ruined a call.
func (s *sprout) thinning(now time.Duration) bool {
	return s.lookout.easing(now) && (s.rivalry == nil || s.lookout.before > ConversationLimit)
}

func (s *sprout) burst(now time.Duration) float64 {
	return s.gauge.rate*max(s.profile.burst*s.budget.Seconds(), 2*timerQuantum.Seconds()) + s.wake.lead(now, s.gauge.rate)
}

func (s *sprout) setRates(now time.Duration) {
	heavy, light := s.heavyRate(now), s.lightRate(now)
	if s.lookout.easing(now) {
		heavy, light = min(heavy, s.gauge.rate)/2, s.gauge.rate/2
	}
	s.pace.setRate(now, heavy)
	s.overdraft.setRate(now, light)
}

func (s *sprout) Link() (rate float64, limit int64) {
	rate = s.gauge.rate
	if s.maybeShared() {
		rate = s.gauge.usual
	}
	bound := s.gauge.usual * max(queueSpan, s.minRTT).Seconds()
	return rate, int64(max(bound, s.opening.nextFlight()))
}

func (s *sprout) Rebases() int    { return s.rebases }
func (s *sprout) Competing() bool { return s.rivalry != nil }

func seconds(s float64) time.Duration  { return time.Duration(s * float64(time.Second)) }
func ratio(a, b time.Duration) float64 { return float64(a) / float64(b) }
