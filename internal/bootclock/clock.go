// Package bootclock is the clock that sessions run on. It never steps, and it
// counts the time that the machine spends in suspend.
//
// At is safe for concurrent use.
package bootclock

import (
	"sync/atomic"
	"time"
)

const (
	// clockStep is the least change between the wall clock and ours that counts
	// as a step. NTP slews both alike.
	clockStep = 2 * time.Millisecond
	// shortestSuspend tells a suspend from the noise of reading two clocks.
	shortestSuspend = 500 * time.Millisecond
)

// A clock is Go's monotonic clock plus the time spent in suspend, which makes it
// CLOCK_BOOTTIME without a system call for each reading. Every suspend also
// moves the wall clock, so only then does it ask the kernel.
type clock struct {
	start     time.Time
	suspended func() time.Duration
	// slept is the answer, and lead how far ahead the wall clock then was.
	slept, lead atomic.Int64
}

func newClock(suspended func() time.Duration) *clock {
	c := &clock{start: time.Now(), suspended: suspended}
	c.slept.Store(int64(suspended()))
	return c
}

var sessionClock = newClock(timeSuspended)

// At converts a recent result of time.Now.
func At(t time.Time) time.Duration { return sessionClock.at(t) }

func (c *clock) at(t time.Time) time.Duration {
	return c.convert(t.Sub(c.start), time.Duration(t.UnixNano()-c.start.UnixNano()))
}

// convert takes the time since start by the monotonic and the wall clock.
func (c *clock) convert(awake, wall time.Duration) time.Duration {
	if lead := wall - awake; (lead - time.Duration(c.lead.Load())).Abs() >= shortestSuspend {
		if slept := int64(c.suspended()); slept-c.slept.Load() >= int64(shortestSuspend/2) {
			c.slept.Store(slept)
		}
		c.lead.Store(int64(lead))
	}
	return awake + time.Duration(c.slept.Load())
}

// Arrivals turns the kernel's wall-clock stamps into session time.
type Arrivals struct {
	now     time.Duration
	offset  time.Duration // session time minus wall time
	stepped bool
}

// Set takes both clocks' readings for one batch.
func (c *Arrivals) Set(wall int64, now time.Duration) {
	offset := now - time.Duration(wall)
	c.stepped = (offset - c.offset).Abs() > clockStep
	c.now, c.offset = now, offset
}

// Convert converts a stamp. Stamps from around a step cannot be trusted, and
// one arrival that seems early would spoil the delay baseline.
func (c *Arrivals) Convert(stamp int64) time.Duration {
	if stamp == 0 || c.stepped {
		return c.now
	}
	return min(time.Duration(stamp)+c.offset, c.now)
}
