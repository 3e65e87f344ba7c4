package fairq

import "time"

const (
	// A flow is real-time once it has had priority and kept sending for minRun,
	// with no pause over maxPause. A download on a new connection is over sooner
	// or loses its priority, so full TCP segments must keep it up for minStreamRun.
	minRun       = 100 * time.Millisecond
	minStreamRun = time.Second
	// maxPause lets a silent speaker count, who sends every 400 ms (RFC 7587), and not a keepalive.
	maxPause = 450 * time.Millisecond
	// maxKeystroke is the most TCP payload that counts as a message and not as part of a stream.
	maxKeystroke = 512
	// maxHold is how long a flow stays real-time after its last packet: a pause in typing.
	maxHold = 3 * time.Second
)

// A run is a flow's unbroken spell of sending ahead of bulk flows.
type run struct {
	from, last, needed time.Duration
}

// extend takes a packet, which may be part of a stream.
func (r *run) extend(now time.Duration, stream bool) {
	if r.needed == 0 || now-r.last > maxPause {
		r.from, r.needed = now, minRun
	}
	if r.last = now; stream {
		r.needed = minStreamRun
	}
}

// realTimeUntil returns when a real-time flow stops counting as one if it sends no more.
func (f *flow) realTimeUntil() (until time.Duration, isRealTime bool) {
	length := f.run.last - f.run.from
	return f.run.last + min(2*length, maxHold), f.hasPriority() && f.run.needed > 0 && length >= f.run.needed
}

// isCall reports whether a flow has been real-time for long enough to go before new flows.
func (f *flow) isCall() bool {
	return f.hasPriority() && !f.stream && f.run.last-f.run.from >= minStreamRun
}

// realTimeFlows sums up the flows that are real-time.
type realTimeFlows struct {
	// until is when the last of them stops counting as one, and adaptiveUntil the last that adapts.
	until, adaptiveUntil time.Duration
	offered              average
	// last is the one that sent last.
	last *flow
}

// observe takes each packet that a flow offers.
func (r *realTimeFlows) observe(now time.Duration, f *flow, bytes int, alone bool) {
	f.watch.add(now, bytes)
	until, isRealTime := f.realTimeUntil()
	if !isRealTime {
		// A call that has lost its priority must not be held back for its own sake.
		if f == r.last && alone {
			r.until, r.adaptiveUntil = min(r.until, now), min(r.adaptiveUntil, now)
		}
		return
	}
	r.until, r.last = max(r.until, until), f
	if r.offered.add(now, bytes); !f.stream {
		f.watch.judge(now)
		r.adaptiveUntil = max(r.adaptiveUntil, min(f.watch.adaptiveUntil, until))
	}
}

// RealTimeLoad returns the bytes a second that the real-time flows have lately
// offered, and whether one of them adapts its rate to the path, as a video call does.
func (q *Queue) RealTimeLoad(now time.Duration) (rate float64, adaptive bool) {
	return q.realTime.offered.rate(now), now < q.realTime.adaptiveUntil
}

// RealTime reports whether a call, a game, a typed session or the like is among the flows.
func (q *Queue) RealTime(now time.Duration) bool { return now < q.realTime.until }
