package wire

import (
	"encoding/hex"
	"slices"
	"testing"

	"pgregory.net/rapid"

	"sprouttunnel/internal/proptest"
)

var emptyPacket = []byte{0x45, 0, 0, 20, 19: 0}

func repairFrames() []byte {
	b := AppendNumbered(nil, Numbered{Number: 0x01020304, Follows: 0x0506, Packet: emptyPacket})
	b = AppendReceipt(b, []Range{{7, 8}, {10, 310}}, 311)
	return AppendRandomLoss(AppendFloor(b, 9))
}

// These bytes are the wire protocol: they must never change.
func TestRepairEncodingIsFrozen(t *testing.T) {
	want := "03" + "01020304" + "0506" + hex.EncodeToString(emptyPacket) +
		"14000a" + "00000007" + "00" + "0102" + "ac0201" + "15000400000009" + "160000"
	if got := hex.EncodeToString(repairFrames()); got != want {
		t.Errorf("got  %s\nwant %s", got, want)
	}
}

func TestAReceiptNamesExactlyWhatArrivedOrSaysThatItIsPartial(t *testing.T) {
	proptest.Check(t, func(t *rapid.T) {
		start := rapid.SampledFrom([]int64{0, 1<<NumberBits - 100, 5 << NumberBits}).Draw(t, "start")
		run := rapid.Int64Range(1, 20_000)
		var gaps, arrived []Range
		end := start
		for range rapid.IntRange(0, 300).Draw(t, "gaps") {
			from := end + run.Draw(t, "missing")
			to := from + run.Draw(t, "arrived")
			gaps, arrived, end = append(gaps, Range{end, from}), append(arrived, Range{from, to}), to
		}
		b := AppendReceipt(nil, gaps, end)
		frame, rest, err := NextFrame(b)
		if err != nil || len(rest) > 0 || len(b) > MaxReceiptBytes {
			t.Fatalf("%d bytes, %d left, %v", len(b), len(rest), err)
		}
		r := frame.Receipt(start + 1000)
		got := slices.Collect(r.Arrived())
		if r.Floor != start || !slices.Equal(got, arrived[:len(got)]) || r.Partial != (len(got) < len(arrived)) {
			t.Fatalf("%v became %+v with %v", arrived, r, got)
		}
	})
}

func FuzzRepairFrames(f *testing.F) {
	f.Add(repairFrames())
	f.Add([]byte{byte(KindReceipt), 0, 8, 0, 0, 0, 0, 1, 0xff, 0xff, 0xff})
	f.Fuzz(func(t *testing.T, b []byte) {
		for frame, rest, err := NextFrame(b); err == nil; frame, rest, err = NextFrame(rest) {
			switch frame.Kind {
			case KindNumbered:
				if p := frame.Numbered().Packet; len(p) == 0 || PacketLength(p) != len(p) {
					t.Fatalf("packet %x cut to the wrong length", p)
				}
			case KindReceipt:
				r := frame.Receipt(0)
				last := r.Floor
				for arrived := range r.Arrived() {
					if arrived.From < last || arrived.To < arrived.From {
						t.Fatalf("%v follows %d", arrived, last)
					}
					last = arrived.To
				}
			case KindFloor:
				frame.Floor()
			default:
			}
		}
	})
}
