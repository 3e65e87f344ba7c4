package fairq

import "time"

const (
	// A flow is real-time once it has had priority and kept sending for minRun,
	// with no pause over maxPause. A download on a new connection is over sooner
	// or loses its priority, so full TCP segments must keep it up for minStreamRun.
	minRun       = 100 * time.Millisecond
	minStreamRun = time.Second
	maxPause     = 1500 * time.Millisecond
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

// RealTime reports whether a call, a game, a typed session or the like is among the flows.
func (q *Queue) RealTime(now time.Duration) bool { return now < q.realTimeUntil }
