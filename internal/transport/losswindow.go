package transport

import (
	"math"
	"time"

	"sprouttunnel/internal/congestion"
)

// Cubic's constants (RFC 9438): the cut, and the packets a second cubed by which the window grows.
const (
	lossBackoff = 0.7
	lossGrowth  = 0.4
)

// A lossWindow answers congestion as Cubic does, for one path of a bond. Its
// losses are repaired there, since a transfer would slow down on every path.
type lossWindow struct {
	// peak is the bytes that were in flight at cutAt, or zero.
	peak  float64
	cutAt time.Duration
	// pacedUntil is when the bytes sent so far will have been spread over their share of a round trip.
	pacedUntil time.Duration
}

// cut takes a report of loss. Losses from before the last cut are part of the same event.
func (w *lossWindow) cut(r *congestion.Report) {
	if w.peak == 0 || r.Cut-2*reorderSpan > w.cutAt {
		w.peak, w.cutAt = min(float64(r.InFlight+r.Received+r.Lost), w.limit(r.Now, r.MinRTT)), r.Now
	}
}

// sent paces the window, whose bursts would otherwise overflow a shallow buffer.
func (w *lossWindow) sent(now, rtt time.Duration, bytes int) {
	if w.peak > 0 {
		w.pacedUntil = max(w.pacedUntil, now-time.Millisecond) + timeFor(bytes, w.limit(now, rtt)/rtt.Seconds())
	}
}

// sendAt returns when a transfer's datagram may leave.
func (w *lossWindow) sendAt(now, rtt time.Duration, inFlight int64) time.Duration {
	switch {
	case w.peak == 0:
		return now
	case float64(inFlight) >= w.limit(now, rtt):
		return never
	default:
		return w.pacedUntil
	}
}

// limit returns the bytes that may be in flight.
func (w *lossWindow) limit(now, rtt time.Duration) float64 {
	if w.peak == 0 {
		return math.Inf(1)
	}
	age, peak := (now - w.cutAt).Seconds(), w.peak/congestion.PacketBytes
	t := age - math.Cbrt(peak*(1-lossBackoff)/lossGrowth)
	reno := lossBackoff*peak + 3*(1-lossBackoff)/(1+lossBackoff)*age/rtt.Seconds()
	return max(peak+lossGrowth*t*t*t, reno, 2) * congestion.PacketBytes
}
