package loss

import (
	"time"

	"sprouttunnel/internal/congestion/control"
)

const (
	// isolation is the datagrams before a loss that must have arrived for it to
	// count as isolated. A policer drops more densely.
	isolation = 8
	// codelInterval is how long a queue must stand before CoDel drops from it (RFC 8289).
	codelInterval = 100 * time.Millisecond
	// minRate is 1 Mbit/s. A slower forecast is more likely a guess or a fade.
	minRate = 125e3
)

// An Arrival describes a datagram that is the newest so far.
type Arrival struct {
	At time.Duration
	// Missing is the bytes between it and the datagram before.
	Missing int64
	// Queued is how long it waited on its way, and Access how long one does when the queue is empty.
	Queued, Access time.Duration
	// Rate is the link's forecast rate.
	Rate float64
}

// A Witness tells whether a loss was isolated: a single datagram, with no queue around
// it. A full buffer or a rival loses datagrams only beside a queue, and a radio at any time.
type Witness struct {
	// unbroken counts the datagrams since the last gap, and isolated describes that gap.
	unbroken int
	isolated bool
	// queued is how long the last datagram waited.
	queued time.Duration
	// emptyUntil is codelInterval after the last datagram that surely met no queue.
	emptyUntil time.Duration
}

// Isolated describes the last gap in the arrivals.
func (w *Witness) Isolated() bool { return w.isolated }

// Observe takes each arrival.
func (w *Witness) Observe(a Arrival) {
	if a.Missing == 0 {
		w.unbroken++
	} else {
		w.isolated, w.unbroken = w.unbroken >= isolation && a.Missing <= control.PacketBytes && w.noQueue(a), 0
	}
	if w.queued = a.Queued; a.Queued <= a.Access/2+time.Millisecond {
		w.emptyUntil = a.At + codelInterval
	}
}

// noQueue judges a gap by the datagrams on either side.
func (w *Witness) noQueue(a Arrival) bool {
	packetTime := time.Duration(control.PacketBytes / max(a.Rate, minRate) * float64(time.Second))
	// An empty link still delays by its radio, a frame of two packets, and a timer.
	usual := a.Access + 2*packetTime + time.Millisecond
	if a.At < w.emptyUntil {
		return min(a.Queued, w.queued) <= usual+a.Access // no queue stands, so the rest is the radio's
	}
	return max(a.Queued, w.queued) <= usual
}
