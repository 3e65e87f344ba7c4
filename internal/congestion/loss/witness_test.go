package loss

import (
	"testing"
	"time"
)

func TestALossIsIsolatedOnlyIfSingleRareAndWithNoQueue(t *testing.T) {
	for name, c := range map[string]struct {
		before         int
		missing        int64
		queued, access time.Duration
		want           bool
	}{
		"one datagram":            {isolation, packet, 0, 0, true},
		"two datagrams":           {isolation, 2 * packet, 0, 0, false},
		"soon after another":      {isolation - 1, packet, 0, 0, false},
		"beside a queue":          {isolation, packet, 10 * ms, 0, false},
		"beside a radio's delays": {isolation, packet, 10 * ms, 10 * ms, true},
	} {
		var w Witness
		a := Arrival{Queued: c.queued, Access: c.access, Rate: linkRate}
		for range c.before {
			a.At += ms
			w.Observe(a)
		}
		a.Missing = c.missing
		if w.Observe(a); w.Isolated() != c.want {
			t.Errorf("%s: isolated is %v", name, w.Isolated())
		}
	}
}
