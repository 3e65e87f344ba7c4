package loss

import (
	"math"
	"time"

	"sprouttunnel/internal/congestion/control"
)

const (
	// Cubic's constants (RFC 9438): the cut, and the packets a second cubed by which the window grows.
	cubicBackoff, cubicGrowth = 0.7, 0.4
	// detectionLag is how long after it was sent a datagram can still turn out to be lost in the last cut's event.
	detectionLag = 20 * time.Millisecond
)

// A limit is the bytes that may be sent in a round. It is cut at a loss and grows
// back as Cubic's window does. The zero value limits nothing.
type limit struct {
	// peak is the bytes in a round when the loss came, and backoff the share of them that the cut left.
	peak, backoff float64
	cutAt         time.Duration
	// recovery is the seconds until the limit is back at peak: Cubic's K.
	recovery float64
	// policed says that the round is a second. Otherwise it is the round trip.
	policed bool
	// pacedUntil is when the bytes sent so far will have been spread over their share of a round trip.
	pacedUntil time.Duration
}

func (l *limit) isWindow() bool { return l.peak > 0 && !l.policed }

func (l *limit) window(now, round time.Duration) float64 {
	if l.peak == 0 {
		return math.Inf(1)
	}
	age, peak := (now - l.cutAt).Seconds(), l.peak/control.PacketBytes
	t := age/l.recovery - 1
	reno := l.backoff*peak + 3*(1-l.backoff)/(1+l.backoff)*age/round.Seconds()
	return max(peak*(1+(1-l.backoff)*t*t*t), reno, 2) * control.PacketBytes
}

// cutWindow cuts what is in flight, once for each congestion event.
func (l *limit) cutWindow(r *control.Report) {
	if l.peak == 0 || r.Cut-detectionLag > l.cutAt {
		l.peak = min(float64(r.InFlight+r.Received+r.Lost), l.window(r.Now, r.MinRTT))
		l.backoff, l.cutAt = cubicBackoff, r.Now
		l.recovery = math.Cbrt(l.peak / control.PacketBytes * (1 - cubicBackoff) / cubicGrowth)
	}
}

// pace spreads the window over the round trip, since its bursts would overflow a shallow buffer.
func (l *limit) pace(now, rtt time.Duration, bytes int) {
	l.pacedUntil = max(l.pacedUntil, now-time.Millisecond) + time.Duration(float64(bytes)/l.window(now, rtt)*float64(rtt))
}
