package transport

import (
	"time"

	"sprouttunnel/internal/wire"
)

const (
	// driftDivisor lets the baseline rise by 500 ppm, as far as NTP slews
	// a clock. Anything faster takes a rebase.
	driftDivisor = 2000
	// maxEarly is the largest fall in delay that is taken at face value.
	maxEarly = 2 * time.Second
	// maxReordered is how far a datagram may fall behind later ones without casting doubt on a new baseline.
	maxReordered = 100 * time.Millisecond
	// minimumSpan is how far back, at least, a rebase looks for the lowest delay.
	minimumSpan = 250 * time.Millisecond
)

// A baseline turns timestamps from the peer's clock into queueing delays.
//
// It follows a fall in delay at once. It follows a rise only as fast as clocks
// drift, because a standing queue looks the same from here. Only the sender can
// drain the queue to tell the two apart, and then it asks for a rebase.
type baseline struct {
	known bool
	// base is the least one-way delay, plus the clocks' offset, as of baseAt.
	base, baseAt time.Duration
	// A run of delays over half a minute means that the base came from a
	// datagram that was itself very late. plausibleAt is when such a run began.
	plausibleAt, lastArrival time.Duration
	// startedAt is when the first datagram that base rests on arrived.
	startedAt time.Duration
	// resumedAt is when a silence of about a whole period of the timestamps ended.
	// A datagram held through it seems early, so for a while none lowers the base.
	resumedAt time.Duration
	// minima holds the least delay in the present minimumSpan and the one before.
	minima    [2]time.Duration
	minimumAt time.Duration
}

// beyond returns how far a delay exceeds the base, which it leaves as it is. The result may be negative.
func (b *baseline) beyond(arrived time.Duration, stamp uint32) time.Duration {
	due := arrived - b.base - max(arrived-b.baseAt, 0)/driftDivisor
	return due - wire.Unstamp(stamp, due)
}

// queued returns how long a datagram waited beyond the base delay.
func (b *baseline) queued(arrived time.Duration, stamp uint32) time.Duration {
	// Timestamps wrap, and a datagram can be very late but hardly early.
	const period = wire.StampUnit << wire.StampBits
	base := b.base + max(arrived-b.baseAt, 0)/driftDivisor
	delay := arrived - wire.Unstamp(stamp, arrived-base-period/2+maxEarly)
	if delay-base < period/2 || arrived-b.lastArrival > maxEarly {
		b.plausibleAt = arrived
	}
	// The first datagrams on a path may have been held up for most of a period,
	// which makes prompt ones seem late. No queue grows faster than time passes.
	refuted := b.lastArrival-b.startedAt < maxEarly && delay-base > min(arrived-b.startedAt+maxReordered, maxEarly)
	if arrived-b.lastArrival > period-2*maxEarly {
		b.resumedAt = arrived
	}
	b.lastArrival = arrived
	if !b.known || refuted || arrived-b.plausibleAt > maxEarly {
		*b = baseline{
			known: true, minima: [2]time.Duration{delay, delay},
			minimumAt: arrived, lastArrival: arrived, plausibleAt: arrived, startedAt: arrived,
			resumedAt: arrived - maxEarly,
		}
		base = delay
	}
	if arrived-b.resumedAt < maxEarly {
		delay = max(delay, b.base)
	}
	if arrived-b.minimumAt >= minimumSpan {
		b.minima, b.minimumAt = [2]time.Duration{delay, b.minima[0]}, arrived
	}
	b.minima[0] = min(b.minima[0], delay)
	if delay <= base {
		b.base, b.baseAt = delay, arrived
		return 0
	}
	return delay - base
}

func (b *baseline) rebase() { b.base, b.baseAt = min(b.minima[0], b.minima[1]), b.minimumAt }
