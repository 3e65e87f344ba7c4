package sprout

import (
	"time"

	"sprouttunnel/internal/congestion/control"
)

const (
	// wakeDelay is a wait that makes a base station turn on its extra carriers. They ask for 50 to 100 ms.
	wakeDelay = 115 * ms
	// surgeGain is how many times the link's rate a surge is sent at. The faster, the sooner a call is past it.
	surgeGain = 8
	// rippleGain is the same for a ripple.
	rippleGain = 2
	// The rest after a surge starts at minRest, and doubles after each that falls short, up to maxRest.
	minRest, maxRest = 2 * time.Second, time.Minute
)

// A surge shows the base station a backlog. Many give a phone their extra carriers
// only for one, which a sender that keeps the queue short would never have. So now
// and then, what waits in the fair queue is moved into the carrier's, all at once.
type surge struct {
	// The present surge has so many bytes left, which it may send at rate until endAt.
	left, rate float64
	// The next may come at dueAt.
	endAt, dueAt, rest time.Duration
}

func (s *surge) active(now time.Duration) bool { return s.left > 0 && now < s.endAt }

// observe takes each report, with the lesser of the last two delays: one alone may be a radio's retransmission.
func (s *surge) observe(r *control.Report, standing time.Duration, rival bool) {
	// There has been a backlog, whoever made it. Or the buffer is too small for one.
	if standing >= wakeDelay || rival || r.Congested {
		s.dueAt = r.Now + maxRest
	}
}

// start begins a surge, if one is due and enough is waiting. queued is the delay that stands already.
func (s *surge) start(r *control.Report, queued time.Duration, linkRate float64) {
	queue := linkRate * (wakeDelay + wakeDelay/8 - queued).Seconds()
	if r.Now < s.dueAt || r.Overdue > wakeDelay/4 || float64(r.Waiting) < queue {
		return
	}
	s.rest = min(max(2*s.rest, minRest), maxRest)
	// The link carries a part of it away meanwhile.
	s.left, s.rate = queue*surgeGain/(surgeGain-1), surgeGain*linkRate
	s.endAt, s.dueAt = r.Now+2*wakeDelay/surgeGain, r.Now+s.rest
}

// ripple begins the tiny surge that a report may ask for.
func (s *surge) ripple(r *control.Report, rate float64) {
	if r.Ripple > 0 && !s.active(r.Now) {
		s.left, s.rate, s.endAt = float64(r.Waiting), rate, r.Now+r.Ripple
	}
}
