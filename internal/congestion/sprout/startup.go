package sprout

import (
	"time"

	"sprouttunnel/internal/congestion/control"
)

const (
	// restartAfter is how long a link may go unfilled before its rate counts as
	// unknown again. Light traffic shows only that it is fast enough.
	restartAfter = 10 * time.Second
	// verdictTime is how long the probes take to find a rival.
	verdictTime = 2500 * ms
	// After a pause of radioIdle a phone's radio usually sleeps, for up to radioCycle at a time (DRX).
	radioIdle, radioCycle = 100 * ms, 320 * ms
)

// A startup lets TCP's slow start through untouched. TCP that meets any delay of
// ours there takes it for the link's limit, and keeps to that for many seconds.
type startup struct {
	// window is zero once the link has been filled, at endedAt.
	window  float64
	endedAt time.Duration
	// sentAt is when a datagram last left, and wokeAt the last after a pause of radioIdle.
	sentAt, wokeAt time.Duration
}

func (s *startup) active() bool { return s.window > 0 }

// queueLimit is what the fair queue must hold, because a drop ends slow start as delay
// does: the next flight, or the first flights of a page's connections, which come all at once.
//
// Up to a second of that room stays for verdictTime. The queue that ended startup may prove
// to be a rival's, and TCP that has had a drop of ours would lag behind it for long.
func (s *startup) queueLimit(now time.Duration, linkRate float64) float64 {
	const firstFlights = 16 * initialWindow
	switch {
	case s.active():
		return max(2*s.window, firstFlights)
	case now-s.endedAt < verdictTime:
		return min(firstFlights, linkRate*time.Second.Seconds())
	default:
		return 0
	}
}

func (s *startup) sent(now time.Duration) {
	if now-s.sentAt > radioIdle {
		s.wokeAt = now
	}
	s.sentAt = now
}

// admit makes room for the first flight of new transfers, beside what is in flight already.
// With no call to upset, there is room for several, as a browser opens them.
func (s *startup) admit(inFlight float64, realTime bool) {
	room := initialWindow
	if !realTime {
		room *= 4
	}
	s.window = max(s.window, inFlight+room)
}

// observe grows the window, or ends startup if the link is full.
func (s *startup) observe(r *control.Report, standing, allowed, grace time.Duration) {
	// The flight after a pause may have waited for the radio to wake, and no larger one has left yet.
	if r.SentAt <= s.wokeAt+r.MinRTT {
		allowed += radioCycle
	}
	if standing > allowed+grace/2 || r.Overdue > allowed+grace || r.Congested {
		s.window, s.endedAt = 0, r.Now
		return
	}
	// Reports are rarer than TCP's acknowledgements, so the window keeps well ahead.
	// A backlog means that TCP's window is large already, so beside a call ours grows more gently.
	growth := 2 * float64(r.Received)
	if r.RealTime && float64(r.Waiting) > s.window {
		growth /= 4
	}
	s.window = max(s.window, min(s.window+growth, 3*float64(r.InFlight+r.Received)))
}
