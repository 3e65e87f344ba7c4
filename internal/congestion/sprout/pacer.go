package sprout

import (
	"time"

	"sprouttunnel/internal/congestion/control"
)

const (
	// minSleep is the least sleep worth a wake-up, and maxSleep makes the sender
	// look again at a rate that changes with time.
	minSleep = ms
	maxSleep = 50 * ms
	// initialWindow holds TCP's first flight (RFC 6928) and a little beside it.
	// Any path takes that much at once.
	initialWindow = 16.0 * control.PacketBytes
)

// A pacer is a leaky bucket of the bytes sent. The caller gives the rate at
// which it has leaked since the last change.
type pacer struct {
	bytes float64
	// at is when bytes was last brought up to date, and sentAt when it last grew.
	at, sentAt time.Duration
}

func (p *pacer) level(now time.Duration, rate float64) float64 {
	return max(p.bytes-rate*max(now-p.at, 0).Seconds(), 0)
}

// add charges bytes to the bucket, up to maxDebt.
func (p *pacer) add(now time.Duration, rate, bytes, maxDebt float64) {
	level := p.level(now, rate)
	p.bytes, p.at = max(min(level+bytes, maxDebt), level), max(now, p.at)
	if bytes > 0 {
		p.sentAt = now
	}
}

// sendAt returns when to see whether the level has fallen to burst.
func (p *pacer) sendAt(now time.Duration, rate, burst, quantum float64) time.Duration {
	if now-p.sentAt >= minSleep/4 {
		burst -= quantum
	}
	excess := p.level(now, rate) - burst
	if excess <= 0 {
		return now
	}
	return now + max(seconds(min(excess/rate, maxSleep.Seconds())), minSleep)
}
