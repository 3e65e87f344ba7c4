package transport

import (
	"encoding/binary"
	"math"
	"testing"
	"time"

	"pgregory.net/rapid"

	"sprouttunnel/internal/proptest"
)

// A filteredFlow passes one TCP flow's segments of 1,000 bytes by an ackFilter.
type filteredFlow struct {
	ackFilter
	now         time.Duration
	next, acked uint32
}

func tcpPacket(from, to uint16, seq, ack uint32, flags byte, payload int) []byte {
	p := ipPacket(from, 0, 40+payload)
	p[9], p[32], p[33] = 6, 5<<4, flags
	binary.BigEndian.PutUint16(p[22:], to)
	binary.BigEndian.PutUint32(p[24:], seq)
	binary.BigEndian.PutUint32(p[28:], ack)
	return p
}

const plainAck, ecnEcho = 0x10, 0x50

func (f *filteredFlow) send(segments int) {
	for range segments {
		f.sent(f.now, tcpPacket(443, 5000, f.next, 0, plainAck, 1000))
		f.next += 1000
	}
}

func (f *filteredFlow) passes(ack uint32, flags byte) bool {
	return !f.drops(tcpPacket(5000, 443, 0, ack, flags, 0), true)
}

// round acknowledges a flight segment by segment, and returns how many passed.
// The sender answers with growth segments for each that it hears of.
func (f *filteredFlow) round(growth int) (passed int) {
	for ack, end := f.acked, f.next; ack != end; {
		if ack += 1000; f.passes(ack, plainAck) {
			f.send(growth * int(ack-f.acked) / 1000)
			f.acked = ack
			passed++
		}
	}
	return passed
}

func TestAcksAreThinnedOnlyInSlowStart(t *testing.T) {
	const start = math.MaxUint32 - 100_000
	f := filteredFlow{next: start, acked: start}
	for range 2 {
		f.send(10)
		f.round(2)
		for flight := uint32(20); flight <= 640; flight *= 2 {
			got := (f.next - f.acked) / 1000
			if passed := f.round(2); got != flight || passed >= 8 {
				t.Fatalf("a flight of %d, which should be %d, drew %d acknowledgements", got, flight, passed)
			}
		}
		f.round(1)
		f.round(1)
		if passed := f.round(0); passed != 1280 {
			t.Fatalf("after slow start, %d of 1280 passed", passed)
		}
		f.now += time.Second
	}
}

func TestAGapInTheDataEndsThinning(t *testing.T) {
	for _, gap := range []uint32{1000, 1 << 20, 1 << 30} {
		var f filteredFlow
		f.send(10)
		f.round(2)
		f.next += gap
		f.acked = f.next
		f.send(100)
		if passed := f.round(1); passed != 100 {
			t.Errorf("after a gap of %d bytes, %d of 100 passed", gap, passed)
		}
	}
}

func TestNoAckIsDroppedThatALaterOneWillNotReplace(t *testing.T) {
	proptest.Check(t, func(t *rapid.T) {
		start := rapid.Uint32().Draw(t, "start")
		f := filteredFlow{next: start, acked: start}
		f.send(1)
		t.Repeat(map[string]func(*rapid.T){
			"send": func(t *rapid.T) { f.send(rapid.IntRange(1, 100).Draw(t, "segments")) },
			"wait": func(*rapid.T) { f.now += time.Second },
			"ack": func(t *rapid.T) {
				ack := f.acked + min(f.next-f.acked, 1000*rapid.Uint32Range(0, 20).Draw(t, "segments"))
				flags := rapid.SampledFrom([]byte{plainAck, plainAck, ecnEcho}).Draw(t, "flags")
				if !f.passes(ack, flags) && (ack == f.next || ack == f.acked || flags != plainAck) {
					t.Fatalf("dropped %d with flags %x, after %d and of %d", ack, flags, f.acked, f.next)
				}
				f.acked = ack
			},
			"other flow": func(t *rapid.T) {
				if f.drops(tcpPacket(5001, 443, 0, f.acked+1, plainAck, 0), true) {
					t.Fatal("dropped the acknowledgement of a flow that has sent nothing")
				}
			},
			"go on outside a bond": func(t *rapid.T) {
				f.next += rapid.Uint32Range(1<<24, math.MaxUint32-1<<24).Draw(t, "bytes")
				f.acked = f.next - 1000
			},
		})
	})
}
