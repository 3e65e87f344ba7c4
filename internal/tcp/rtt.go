package tcp

import "time"

// Linux's bounds on the retransmission timeout.
const minTimeout, maxTimeout = 200 * time.Millisecond, 120 * time.Second

// roundTrip estimates the timeout as Linux does. Unlike RFC 6298, the floor
// applies to the margin alone, and the margin shrinks only once per round trip.
type roundTrip struct {
	smoothed, least time.Duration
	deviation       time.Duration // four mean deviations
	margin, peak    time.Duration // peak is the largest deviation in this round
	roundEnd        int64
}

func newRoundTrip(first time.Duration) roundTrip {
	margin := max(2*first, minTimeout)
	return roundTrip{smoothed: first, least: first, deviation: 2 * first, margin: margin, peak: margin}
}

func (r *roundTrip) sample(rtt time.Duration, unacked, next int64) {
	r.least = min(r.least, rtt)
	miss := rtt - r.smoothed
	r.smoothed += miss / 8
	change := miss.Abs() - r.deviation/4
	if miss < 0 && change > 0 {
		change /= 8 // a falling round trip should hardly raise the timeout
	}
	r.deviation += change
	r.peak = max(r.peak, r.deviation)
	r.margin = max(r.margin, r.peak)
	if unacked > r.roundEnd {
		r.margin -= (r.margin - r.peak) / 4
		r.roundEnd, r.peak = next, minTimeout
	}
}

func (r *roundTrip) timeout() time.Duration { return min(r.smoothed+r.margin, maxTimeout) }
