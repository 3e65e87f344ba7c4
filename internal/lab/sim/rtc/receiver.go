package rtc

import "time"

// keyTimeout is how long the picture may stand still before a key frame is asked for.
const keyTimeout = 3 * time.Second

// A Receiver shows frames as soon as they can be decoded. It has no jitter buffer.
type Receiver struct {
	show     func(Frame)
	arrivals []Arrival
	// pending holds the frames after the one shown, with the packets that each still needs.
	pending map[int]Frame
	shown   int
	// changedAt is when a frame was last shown or a key frame asked for.
	changedAt time.Duration
}

// NewReceiver returns a Receiver that calls show with each frame.
func NewReceiver(now time.Duration, show func(Frame)) *Receiver {
	return &Receiver{show: show, pending: map[int]Frame{}, changedAt: now}
}

// Receive takes a packet.
func (r *Receiver) Receive(now time.Duration, p Packet) {
	r.arrivals = append(r.arrivals, Arrival{p.Seq, now})
	if p.Frame.Number <= r.shown {
		return
	}
	f, known := r.pending[p.Frame.Number]
	if !known {
		f = p.Frame
	}
	f.Packets--
	if r.pending[f.Number] = f; f.Key && f.Packets <= 0 {
		for ; r.shown < f.Number-1; r.shown++ {
			delete(r.pending, r.shown+1)
		}
	}
	for f, known = r.pending[r.shown+1]; known && f.Packets <= 0; f, known = r.pending[r.shown+1] {
		delete(r.pending, f.Number)
		r.shown, r.changedAt = f.Number, now
		r.show(f)
	}
}

// Feedback returns what has happened since the last call.
func (r *Receiver) Feedback(now time.Duration) Feedback {
	f := Feedback{Arrivals: r.arrivals, Shown: r.shown, WantsKey: now-r.changedAt > keyTimeout}
	if r.arrivals = nil; f.WantsKey {
		r.changedAt = now
	}
	return f
}
