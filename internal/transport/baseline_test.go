package transport

import (
	"testing"
	"time"

	"sprouttunnel/internal/wire"
)

func TestOneVeryLateDatagramDoesNotMoveTheBaseline(t *testing.T) {
	const offset, step = 1234 * time.Second, 20 * time.Millisecond
	for late := 3 * time.Second; late < 200*time.Second; late += 700 * time.Millisecond {
		for _, first := range []bool{false, true} {
			var b baseline
			now := time.Hour
			if !first {
				b.queued(now, wire.Stamp(now+offset))
			}
			now += late
			b.queued(now, wire.Stamp(now+offset-late))
			var queued time.Duration
			for range 3 * time.Second / step {
				now += step
				queued = b.queued(now, wire.Stamp(now+offset))
			}
			// As a path's first, one that seems under maxReordered early passes for reordering.
			const wrap = wire.StampUnit << wire.StampBits
			if ambiguous := first && late%wrap > wrap-maxReordered-step; queued > time.Millisecond && !ambiguous {
				t.Errorf("after a datagram %v late (first: %v), a prompt one waited %v", late, first, queued)
			}
		}
	}
}

func TestFirstDatagramAlmostAPeriodLateIsRefuted(t *testing.T) {
	for late := 65 * time.Second; late < 66900*time.Millisecond; late += 100 * time.Millisecond {
		var b baseline
		b.queued(time.Hour, wire.Stamp(time.Hour-late))
		next := time.Hour + 20*time.Millisecond
		if queued := b.queued(next, wire.Stamp(next)); queued > time.Millisecond {
			t.Errorf("after a datagram %v late, a prompt one waited %v", late, queued)
		}
	}
}
