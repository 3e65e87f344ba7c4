package testbed

import (
	"sync"
	"time"

	"sprouttunnel/internal/lab/measure"
)

// A Gauge feeds a meter from any goroutine. A nil Gauge records nothing.
type Gauge struct {
	start time.Time

	mu     sync.Mutex
	meter  *measure.Meter
	latest time.Duration
}

// Sent records that a packet left.
func (g *Gauge) Sent(at time.Time) {
	if g == nil {
		return
	}
	g.mu.Lock()
	defer g.mu.Unlock()
	g.meter.Sent(at.Sub(g.start))
}

// Arrived records that a packet came.
func (g *Gauge) Arrived(sent, arrived time.Time, bytes int) {
	if g == nil {
		return
	}
	g.mu.Lock()
	defer g.mu.Unlock()
	// Two goroutines may reach the lock out of order, which a meter forbids.
	g.latest = max(g.latest, arrived.Sub(g.start))
	g.meter.Arrived(sent.Sub(g.start), g.latest, bytes)
}

// Count records bytes that have just come and have no sending time.
func (g *Gauge) Count(bytes int) {
	if g == nil {
		return
	}
	g.mu.Lock()
	defer g.mu.Unlock()
	g.latest = time.Since(g.start)
	g.meter.Count(g.latest, bytes)
}
