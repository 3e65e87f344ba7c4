package transport

import (
	"math"
	"slices"
	"testing"

	"sprouttunnel/internal/memory"
	"sprouttunnel/internal/wire"
)

func newResequencer() *resequencer {
	return &resequencer{memory: memory.NewAccount(nil, maxRepairMemory)}
}

func discard([]byte) {}

func TestNothingWaitsForAPacketThatNoSenderCouldStillKeep(t *testing.T) {
	r := newResequencer()
	var got []byte
	add := func(number uint32, follows uint16, name byte) {
		r.add(0, wire.Numbered{Number: number, Follows: follows, Packet: []byte{name}}, func(p []byte) { got = append(got, p[0]) })
	}
	add(1, 1, 'a')
	add(maxUnacked-1, 0, 'b')
	add(maxUnacked, 0, 'c')
	if string(got) != "bca" {
		t.Errorf("delivered %q, want a just after the number that ends its wait", got)
	}
}

func TestAFloorReleasesInOrderWhateverItsStep(t *testing.T) {
	const packets = 100
	for _, step := range []uint32{1, 7, 3 * packets} {
		r := newResequencer()
		var got []byte
		deliver := func(p []byte) { got = append(got, p[0]) }
		for i := range uint32(packets) {
			r.add(0, wire.Numbered{Number: 3*i + 2, Follows: 1, Packet: []byte{byte(i)}}, deliver)
		}
		for floor := step; floor <= 3*packets; floor += step {
			if r.onSkip(0, floor, deliver); len(got) != int(floor+1)/3 || !slices.IsSorted(got) {
				t.Fatalf("step %d: floor %d released %v", step, floor, got)
			}
		}
	}
}

// A peer gets this far by skipping ahead with each of 2^32 packets.
func TestNumbersCannotOverflow(t *testing.T) {
	for _, byFloor := range []bool{false, true} {
		r := newResequencer()
		r.end = math.MaxInt64 - 1<<33 + 1
		for range 16 {
			before, next := r.end, uint32(r.end+1<<30)
			if byFloor {
				r.onSkip(0, next-1, discard)
			}
			if r.add(0, wire.Numbered{Number: next - 1}, discard); r.end < before {
				t.Fatalf("the end fell from %d to %d", before, r.end)
			}
		}
	}
}

// BenchmarkCreepingFloor has a peer hold many packets, and give up one number at a time.
func BenchmarkCreepingFloor(b *testing.B) {
	const held, gap = 16_000, 16_000
	var r *resequencer
	for floor := uint32(0); b.Loop(); floor = (floor + 1) % gap {
		if floor == 0 {
			r = newResequencer()
			for i := range uint32(held) {
				r.add(0, wire.Numbered{Number: gap + i, Follows: 1, Packet: []byte{0}}, discard)
			}
		}
		r.onSkip(0, floor, discard)
	}
}
