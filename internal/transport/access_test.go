package transport

import (
	"math/rand/v2"
	"testing"
	"time"
)

func TestAccessDelayIsWhatVariesAfterAPause(t *testing.T) {
	const ms = time.Millisecond
	rng := rand.New(rand.NewPCG(1, 1))
	for name, c := range map[string]struct {
		every     time.Duration
		queued    func() time.Duration
		low, high time.Duration
	}{
		"grants":         {30 * ms, func() time.Duration { return time.Duration(rng.Int64N(20)) * ms }, 5 * ms, 10 * ms},
		"a longer path":  {60 * ms, func() time.Duration { return 30 * ms }, 0, ms},
		"our own queue":  {ms, func() time.Duration { return 20*ms + time.Duration(rng.Int64N(1000))*time.Microsecond }, 0, 0},
		"a phone asleep": {time.Second, func() time.Duration { return time.Duration(rng.Int64N(2)) * 150 * ms }, 0, 0},
	} {
		var a accessDelay
		for sent := time.Duration(0); sent < 1000*c.every; sent += c.every {
			queued := c.queued()
			a.observe(sent+queued, queued)
		}
		if a.mean < c.low || a.mean > c.high {
			t.Errorf("%s: %v, want %v to %v", name, a.mean, c.low, c.high)
		}
	}
}
