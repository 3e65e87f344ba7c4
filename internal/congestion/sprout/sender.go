// Package sprout is the default congestion controller's sender.
//
// Its rule is to hold a packet back only while that helps another. Transfers are
// held to the forecast, because a queue of theirs would delay everything else. They
// are let go when other traffic holds the queue anyway. A call is held only when it
// cannot slow down by itself. docs/internals/engine.md explains each part.
package sprout

import (
	"cmp"
	"math"
	"time"

	"sprouttunnel/forecast"
	"sprouttunnel/internal/congestion/control"
)

const unlimited = math.MaxFloat64

// A load is what the sender has been asked to carry, as of the last report.
type load struct {
	// These are the report's fields of the same names.
	realTime, adaptive bool
	callRate           float64
	// bulkAt is when a bulk flow last asked to send, and limitedAt when the pace last held one back.
	bulkAt, limitedAt time.Duration
}

// hasBulk reports whether a bulk flow has had data of late.
func (l *load) hasBulk(now time.Duration) bool { return now-l.bulkAt < time.Second }

// A Sender decides when one direction of a path may send.
type Sender struct {
	params Params
	path   path
	load   load

	budget   time.Duration
	inFlight float64
	// rateLimit and priorityLimit are the report's, or unlimited.
	rateLimit, priorityLimit float64

	startup startup
	prober  prober
	foreign foreignShare
	base    baseWatch
	surge   surge

	// bulk paces bulk flows, and overdraft priority flows that are past their window.
	bulk, overdraft pacer
}

// NewSender returns a Sender for a path of which nothing is known.
func NewSender(p Params, now time.Duration) *Sender {
	return &Sender{
		params: p, path: newPath(now), load: load{bulkAt: now - time.Second, limitedAt: now}, budget: initialRTT, rateLimit: unlimited, priorityLimit: unlimited,
		startup: startup{window: initialWindow, sentAt: now, wokeAt: now}, base: baseWatch{emptyAt: now},
	}
}

// Feedback records a report from the receiver.
func (s *Sender) Feedback(r *control.Report) {
	s.charge(r.Now, 0)
	p, l := &s.path, &s.load
	standing := min(p.queued, r.Queued)
	switch {
	case s.startup.active():
		s.startup.observe(r, standing, s.budget, s.params.PriorityBudget)
		l.limitedAt, s.base.emptyAt, s.surge = r.Now, r.Now, surge{}
	// On a link known to be slow, the initial window alone would upset a call.
	case r.Now-l.limitedAt > restartAfter && r.Queued <= s.budget && (!r.RealTime || s.linkRate() >= initialRate):
		s.startup.window = initialWindow
	}
	if l.adaptive && !r.Adaptive && r.Now-s.startup.endedAt < minRest {
		s.surge = surge{} // the pace beside such a call may have been too low to keep the extra carriers
	}
	l.realTime, l.adaptive, l.callRate = r.RealTime, r.Adaptive, r.CallRate
	s.inFlight, s.rateLimit, s.priorityLimit = float64(r.InFlight), cmp.Or(r.RateLimit, unlimited), cmp.Or(r.PriorityLimit, unlimited)
	elapsed := p.update(r)
	if r.RTT > 0 {
		s.examineDelay(r, elapsed)
	}
	s.surge.observe(r, standing, s.foreign.rival)
	switch {
	case s.startup.active():
		p.rate, p.sustained = p.forecast, p.forecast // what came before was a guess
	case s.foreign.rival:
		p.followDelivery(elapsed)
	default:
		// A long queue is a fade, which passes, unless even the least window makes one.
		filled := (r.Queued <= 2*s.budget || s.inFlight <= s.leastWindow()) && r.Now-l.limitedAt < forecast.Life
		p.follow(s.targetRate(r, elapsed), filled, elapsed)
		if s.wantsSurge() && s.prober.markers == 0 {
			s.surge.start(r, s.base.floor(), max(p.delivered, min(p.forecast, p.sustained)))
		}
		s.surge.ripple(r, min(rippleGain*p.forecast, s.rateLimit))
	}
	s.budget = s.budgetFor(r.RealTime)
}

// wantsSurge reports whether a surge is due soon. A budget that is always short is the user's word that delay comes first.
func (s *Sender) wantsSurge() bool {
	return s.path.radio && s.params.BulkBudget > 0 && s.rateLimit == unlimited && s.surge.dueAt <= s.path.reportedAt+minRest
}

// targetRate returns the part of the forecast that the calls can spare.
func (s *Sender) targetRate(r *control.Report, elapsed time.Duration) float64 {
	p, share := &s.path, 1.0
	if r.RealTime && !r.Cautious {
		share = s.params.CallShare
	}
	if !r.Adaptive {
		return share * p.forecast
	}
	calls := min(r.CallRate, p.forecast)
	target := calls + adaptiveShare*share*(p.forecast-calls)
	return min(target, p.rate+max(target-p.rate, 0)*ratio(elapsed, adaptiveRise))
}

// examineDelay finds out whose the delay is, and starts the next probe or drain if one is due.
func (s *Sender) examineDelay(r *control.Report, elapsed time.Duration) {
	p := &s.path
	e := s.prober.observe(r)
	drained := e != nil && e.drains
	if drained {
		e = nil
	}
	s.foreign.observe(p, e, s.budget, elapsed)
	// With next to nothing to send, the answer would not be worth the markers.
	idle := !r.RealTime && r.InFlight < control.PacketBytes && !s.load.hasBulk(r.SentAt)
	if longer := s.base.observe(r, p, drained, &s.foreign); longer || idle {
		s.foreign = foreignShare{}
	}
	if idle || s.prober.markers > 0 {
		return
	}
	// Holding a call makes the link seem slower and its budget longer, so the budget alone would never ask whose the queue is.
	heldAlone := r.RealTime && !s.load.hasBulk(r.Now) && !s.callsRunFree(r.Now)
	if pause := s.base.drain(r, p, s.budget); pause > 0 {
		s.prober.start(r.Now, pause, true)
	} else if s.foreign.rival || heldAlone || r.Queued > s.budgetFor(true)+p.noise() {
		s.prober.probe(r.Now, p, s.foreign.suspected())
	}
}

// Sent records a datagram that left.
func (s *Sender) Sent(now time.Duration, bytes int) {
	s.charge(now, float64(bytes))
	s.inFlight += float64(bytes)
	s.surge.left -= float64(bytes)
	s.startup.sent(now)
}

// charge brings the pacers up to now, and adds bytes to those that govern them.
func (s *Sender) charge(now time.Duration, bytes float64) {
	paced, overdrawn := bytes, bytes
	if s.inFlight < s.startup.window {
		paced = 0
	}
	if !s.overdrawn(now) {
		overdrawn = 0
	}
	rate, burst := s.pace(now)
	s.bulk.add(now, rate, paced, burst+2*control.PacketBytes)
	s.overdraft.add(now, s.priorityRate(now), overdrawn, 3*control.PacketBytes)
	if s.bulk.bytes > burst {
		s.load.limitedAt = now
	}
}

// SendAt returns when the datagram may leave, or when to ask again.
func (s *Sender) SendAt(now time.Duration, d control.Demand) time.Duration {
	if !d.Priority {
		if s.startup.active() && !s.load.hasBulk(now) {
			s.startup.admit(s.inFlight, s.load.realTime)
		}
		s.load.bulkAt = now
	}
	switch pause := s.prober.present; {
	case s.Pausing(now) && (!d.Priority || !pause.drains):
		return max(pause.to, now+1)
	case d.RealTime && s.callsRunFree(now):
		return now
	case d.Priority && s.overdrawn(now):
		return s.overdraft.sendAt(now, s.priorityRate(now), 2*control.PacketBytes, 0)
	case d.Priority || s.inFlight < s.startup.window:
		return now
	default:
		rate, burst := s.pace(now)
		// The receiver tells delay from a queue by pauses, which must outlast what it takes for jitter.
		quantum := min(rate*2*max(s.params.Slack-minSleep, 0).Seconds(), initialWindow, burst*2/3)
		return s.bulk.sendAt(now, rate, burst, quantum)
	}
}

// Pausing reports whether a probe or a drain is under way.
func (s *Sender) Pausing(now time.Duration) bool {
	return s.prober.markers > 0 && now >= s.prober.present.from
}

// MarkerAt returns when the next marker is due.
func (s *Sender) MarkerAt() time.Duration { return s.prober.markerAt() }

// MarkerSent records that it has left.
func (s *Sender) MarkerSent(now time.Duration) { s.prober.markerSent(now) }

// Status returns the bounds of the fair queue, and what the sender has found.
func (s *Sender) Status() control.Status {
	p := &s.path
	span := max(forecast.Life, p.minRTT+s.budget) // the round trip that the budget allows
	if s.foreign.suspected() || s.prober.pauses.Len() > 0 {
		span += p.queued // TCP's window includes what stands at the carrier, and that may come to wait here
	}
	if s.wantsSurge() {
		span = max(span, 2*wakeDelay) // even after a drop, TCP then keeps enough waiting for it
	}
	rate, capacity := min(p.rate, s.rateLimit), p.forecast
	if s.foreign.suspected() {
		capacity = max(capacity, p.sustained) // the forecast takes another's queue for a slow link
	}
	// A call that has the link to itself shows only that the link is fast enough for it.
	if s.load.adaptive && !s.load.hasBulk(p.reportedAt) && p.queued < s.params.BulkBudget {
		capacity = max(capacity, 2*s.load.callRate)
	}
	return control.Status{
		Rate: rate, Spare: min(max(capacity, rate), s.rateLimit) - rate,
		QueueLimit: int64(max(s.linkRate()*span.Seconds(), s.startup.queueLimit(p.reportedAt, s.linkRate()))),
		Rebases:    s.base.rebases, Competing: s.foreign.rival, Outweighed: s.foreign.outweighed(), Startup: s.startup.active(),
	}
}
