package congestion

import "time"

const (
	// firstWindow holds TCP's first flight (RFC 6928) and a little beside it.
	firstWindow = 16 * PacketBytes
	// reopenAfter is how long a link may go unfilled before its rate counts as
	// unknown again. Light traffic shows only that it is fast enough.
	reopenAfter = 10 * time.Second
)

// An opening lets a path of unknown rate carry TCP's slow start untouched until it first
// shows a queue. TCP that meets any delay of ours there concludes that it has
// found the link's rate, and keeps to it for many seconds.
type opening struct {
	// window is zero once the opening is over.
	window          float64
	queued, endedAt time.Duration
	// filledAt is when a heavy flow was last held back, and filledRate the usual rate then.
	filledAt   time.Duration
	filledRate float64
}

func (o *opening) feedback(r *Report, budget time.Duration) {
	switch standing := min(o.queued, r.Queued); {
	case o.window == 0:
		// On a link known to be slow, the first window alone would upset a call.
		if r.Now-max(o.filledAt, o.endedAt) > reopenAfter && r.Queued <= budget && o.filledRate >= firstRate {
			o.window = firstWindow
		}
	case r.Lost > 0 || standing > budget || r.Overdue > outageSilence:
		o.window, o.endedAt = 0, r.Now
	default:
		// Reports are rarer than TCP's acknowledgements, so it keeps well ahead.
		o.window = max(o.window, min(o.window+2*float64(r.Received), 3*float64(r.InFlight+r.Received)))
	}
	o.queued = r.Queued
}

// nextFlight is the most that slow start may hand over at once. The fair queue
// must hold it whatever the forecast, for a drop ends slow start as delay does.
func (o *opening) nextFlight() float64 { return 2 * o.window }
