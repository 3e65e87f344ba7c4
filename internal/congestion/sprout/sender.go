// Package sprout is the default congestion controller's sender.
//
// The window is what the forecast delivers from the last report until a packet
// sent now has used its delay budget, and the pace closes the gap to it. Sparse
// and real-time flows ignore the pace and have a longer budget. docs/engine.md
// has the reasons.
//
// A Sender reads no clock and is not safe for concurrent use.
package sprout

import (
	"cmp"
	"math"
	"time"

	"sprouttunnel/forecast"
	"sprouttunnel/internal/congestion/control"
)

const (
	// maxPacketBudget keeps a call usable on the slowest links, where one packet takes 40 ms.
	maxPacketBudget = 100 * ms
	// blindTime without a report halves the rate of priority flows, and soon after they
	// all but stop: the link is then as likely to be down as the way back.
	blindTime = 3 * time.Second
	// After a pause of radioIdle a phone's radio usually sleeps, for up to radioCycle at a time (DRX).
	radioIdle, radioCycle = 100 * ms, 320 * ms
	// limitBurst may leave at once under a rate limit. A late timer would otherwise hold the pace far below it.
	limitBurst = 10 * ms
	unlimited  = math.MaxFloat64
)

// A Sender decides when one direction of a path may send.
type Sender struct {
	params Params
	state  state
	path   path

	budget   time.Duration
	inFlight float64
	// startupWindow is zero in any other state.
	startupWindow float64
	// limitedAt is when the pace last held a bulk flow back.
	limitedAt time.Duration
	// sentAt is when a datagram last left, and wokeAt the last after a pause of radioIdle.
	sentAt, wokeAt time.Duration

	probe drainProbe
	// rateLimit and priorityLimit are the last report's, or unlimited.
	rateLimit, priorityLimit float64

	// bulk paces bulk flows, and overdraft priority flows that are past their window.
	bulk, overdraft pacer
}

// NewSender returns a Sender for a path of which nothing is known.
func NewSender(p Params, now time.Duration) *Sender {
	s := &Sender{params: p, path: newPath(now), budget: initialRTT, startupWindow: initialWindow, limitedAt: now, sentAt: now, wokeAt: now}
	s.rateLimit, s.priorityLimit = unlimited, unlimited
	s.probe.forget(now)
	return s
}

// Feedback records a report from the receiver.
func (s *Sender) Feedback(r *control.Report) {
	s.charge(r.Now, 0)
	s.probe.watch(r, &s.path, s.budget)
	s.enter(s.next(r), r)

	s.inFlight = float64(r.InFlight)
	// Behind someone else's queue, the forecast is only our share of the link.
	filled := s.probe.floors == 0 && r.Queued <= 2*s.budget && r.Now-s.limitedAt < forecast.Life
	elapsed := s.path.update(r)
	switch {
	case s.state == startup:
		s.path.rate, s.path.sustained = s.path.forecast, s.path.forecast // what came before was a guess
	case s.probe.rival():
		s.path.followDelivery(r.Received, elapsed)
	case r.RealTime && !r.Cautious:
		s.path.followForecast(s.params.CallShare, filled, elapsed)
	default:
		s.path.followForecast(1, filled, elapsed)
	}
	s.rateLimit, s.priorityLimit = cmp.Or(r.RateLimit, unlimited), cmp.Or(r.PriorityLimit, unlimited)
	s.budget = s.budgetFor(r.RealTime)
}

func (s *Sender) budgetFor(realTime bool) time.Duration {
	p := &s.params
	budget := p.Budget + min(scale(s.path.packetTime(), p.BudgetPackets), maxPacketBudget) + scale(s.path.minRTT, p.BudgetRTT)
	if !realTime {
		budget = max(budget, p.BulkBudget)
	}
	// A share of the link takes a like share of the queue, and more to win it back after each probe.
	return s.probe.rivalDelay + max(budget, s.probe.rivalDelay, 2*s.probe.rivalDelay-fadeJump)
}

// linkRate is the most that the link is thought to carry.
func (s *Sender) linkRate() float64 { return min(s.path.sustained, s.rateLimit) }

// Sent records a datagram that left.
func (s *Sender) Sent(now time.Duration, bytes int) {
	s.charge(now, float64(bytes))
	s.inFlight += float64(bytes)
	if now-s.sentAt > radioIdle {
		s.wokeAt = now
	}
	s.sentAt = now
	if s.state == drain {
		s.probe.sent(now, seconds(float64(bytes)/s.path.rate))
	}
}

// charge brings the pacers up to now, and adds bytes to those that govern them.
func (s *Sender) charge(now time.Duration, bytes float64) {
	paced, overdrawn := bytes, bytes
	if s.inFlight < s.startupWindow {
		paced = 0
	}
	if !s.thinning(now) {
		overdrawn = 0
	}
	rate, burst := s.pace(now)
	s.bulk.add(now, rate, paced, burst+2*control.PacketBytes)
	s.overdraft.add(now, s.priorityRate(now), overdrawn, 3*control.PacketBytes)
	if s.bulk.bytes > burst {
		s.limitedAt = now
	}
}

// SendAt returns when the datagram may leave, or when to ask again.
func (s *Sender) SendAt(now time.Duration, d control.Demand) time.Duration {
	switch {
	case d.Priority && s.thinning(now):
		return s.overdraft.sendAt(now, s.priorityRate(now), 2*control.PacketBytes, 0)
	case d.Priority || s.inFlight < s.startupWindow:
		return now
	case s.state == drain && now < s.probe.listenAt:
		return s.probe.listenAt
	default:
		rate, burst := s.pace(now)
		// The receiver tells delay from a queue by pauses, which must outlast what it takes for jitter.
		quantum := min(rate*2*max(s.params.Slack-minSleep, 0).Seconds(), initialWindow, burst*2/3)
		return s.bulk.sendAt(now, rate, burst, quantum)
	}
}

// window returns the bytes that may be in flight if a packet may queue for budget.
func (s *Sender) window(now, budget time.Duration) float64 {
	p := &s.path
	credit := min(p.lateness(now), s.params.LateCredit)
	// A longer path has more in flight, and needs a smaller cut.
	overrun := ratio(max(p.overdue-budget, 0), max(s.params.Overrun, p.minRTT))
	return max(p.rate*(p.minRTT+budget+credit).Seconds()/(1+overrun), s.params.MinWindow*control.PacketBytes, s.startupWindow)
}

// pace returns the rate and the burst of bulk flows.
func (s *Sender) pace(now time.Duration) (rate, burst float64) {
	p := &s.path
	room := s.window(now, s.budget) - s.inFlight
	rate = max(p.rate+room/s.params.Settle.Seconds(), s.params.Trickle*s.priorityRate(now))
	// Beside a rival TCP keeps its own clock: paced packets lose more at a full buffer than those that acknowledgements release.
	if !s.probe.rival() {
		// On a long path a high gain would go unchecked for too long.
		rate = min(rate, p.rate*(1+s.params.PacingGain*min(ratio(initialRTT, p.minRTT), 1)))
	}
	if s.state == drain && now < s.probe.doneAt {
		rate = min(rate, p.rate) / 2
	}
	span := max(s.params.PacingBurst, 2*minSleep)
	if s.rateLimit < rate {
		rate, span = s.rateLimit, max(span, limitBurst)
	}
	return rate, min(p.rate, s.rateLimit) * span.Seconds()
}

// thinning reports whether priority flows are held to priorityRate.
func (s *Sender) thinning(now time.Duration) bool {
	return s.rateLimit < unlimited || s.drainsPriority(now) || s.inFlight > s.window(now, s.budget+s.params.PriorityBudget)
}

// drainsPriority reports whether a drain must thin priority flows too, since
// the queue is long enough to be theirs.
func (s *Sender) drainsPriority(now time.Duration) bool {
	return s.state == drain && now < s.probe.doneAt && s.probe.before > s.budget+s.params.PriorityBudget/2
}

// priorityRate is what may be sent past the window. When the reports say that
// nothing moves it falls fast, because all that is sent delays the recovery.
// When the reports themselves stop, the link is more likely fine.
func (s *Sender) priorityRate(now time.Duration) float64 {
	p := &s.path
	if s.drainsPriority(now) {
		return p.rate / 2
	}
	stalled, blind := ratio(p.stalled, s.params.Stall), ratio(p.lateness(now), blindTime)
	rate := p.rate / (1 + blind*blind*blind*blind)
	// An older report's trouble may have ended unseen.
	if p.lateness(now) <= forecast.Life {
		rate /= 1 + ratio(p.overdue, s.params.Overrun) + stalled*stalled
	}
	return max(min(rate, s.priorityLimit), minRate/2)
}

// Status returns the bounds of the fair queue, and what the drain probe has found.
func (s *Sender) Status() control.Status {
	span := max(forecast.Life, s.path.minRTT+s.budget) // the round trip that the budget allows
	if s.state == drain {
		span += s.probe.before // what stood at the carrier waits here for a moment
	}
	rate, limit := min(s.path.rate, s.rateLimit), s.linkRate()*span.Seconds()
	return control.Status{
		Rate: rate, Spare: min(max(s.path.forecast, rate), s.rateLimit) - rate,
		// A drop ends slow start as delay does, so the queue holds its next flight.
		QueueLimit: int64(max(limit, 2*s.startupWindow)),
		Rebases:    s.probe.rebases, Competing: s.probe.rival(), Startup: s.state == startup,
	}
}
