package wire

import (
	"encoding/binary"
	"iter"
	"math"
)

const (
	// NumberBits is how much of a packet's number is sent. It takes half an hour
	// of a million packets a second to misread one, and keys last three minutes.
	NumberBits = 32
	// NumberedOverhead is what a number adds to a packet.
	NumberedOverhead = 1 + 4 + 2
	// MaxFollows is the furthest back that a packet can name another.
	MaxFollows = math.MaxUint16
	// FloorBytes is the size of a frame of KindFloor.
	FloorBytes = prefixBytes + 4
	// RandomLossBytes is the size of a frame of KindRandomLoss.
	RandomLossBytes = prefixBytes
	// MaxReceiptBytes lets a receipt and feedback share the smallest datagram of any path.
	MaxReceiptBytes = 400

	minReceiptBytes = prefixBytes + 4 + 1
)

// A Numbered is an IP packet that may be sent more than once.
type Numbered struct {
	Number uint32
	// Follows, if not zero, is how far below Number the packet lies that must be delivered first.
	Follows uint16
	Packet  []byte
}

// AppendNumbered appends a frame of KindNumbered.
func AppendNumbered(b []byte, n Numbered) []byte {
	b = binary.BigEndian.AppendUint32(append(b, byte(KindNumbered)), n.Number)
	return append(binary.BigEndian.AppendUint16(b, n.Follows), n.Packet...)
}

// Numbered decodes a frame of KindNumbered.
func (fr Frame) Numbered() Numbered {
	return Numbered{binary.BigEndian.Uint32(fr.Body), binary.BigEndian.Uint16(fr.Body[4:]), fr.Body[6:]}
}

// numberedLength returns the size of the frame of KindNumbered that starts b, or zero.
func numberedLength(b []byte) int {
	if n := PacketLength(b[min(NumberedOverhead, len(b)):]); n > 0 {
		return NumberedOverhead + n
	}
	return 0
}

// A Range is the numbers from From up to, but not including, To.
type Range struct{ From, To int64 }

// AppendReceipt appends a frame which says that every number below end has
// arrived, but for those in gaps. The gaps ascend and do not touch each other or
// end. Those that do not fit in MaxReceiptBytes are left out.
func AppendReceipt(b []byte, gaps []Range, end int64) []byte {
	start, floor := len(b), end
	if len(gaps) > 0 {
		floor = gaps[0].From
	}
	b = append(binary.BigEndian.AppendUint32(appendPrefix(b, KindReceipt, 0), uint32(floor)), 0)
	for i, gap := range gaps {
		if len(b)-start > MaxReceiptBytes-2*binary.MaxVarintLen64 {
			b[start+minReceiptBytes-1] = 1
			break
		}
		next := end
		if i+1 < len(gaps) {
			next = gaps[i+1].From
		}
		b = binary.AppendUvarint(binary.AppendUvarint(b, uint64(gap.To-gap.From)), uint64(next-gap.To))
	}
	binary.BigEndian.PutUint16(b[start+1:], uint16(len(b)-start-prefixBytes))
	return b
}

// A Receipt says which numbered packets have arrived.
type Receipt struct {
	// Floor is the lowest number that the receiver still waits for.
	Floor int64
	// Partial is set if the receipt says nothing of the numbers past its last range.
	Partial bool
	runs    []byte
}

// Receipt decodes a frame of KindReceipt whose numbers are close to near.
func (fr Frame) Receipt(near int64) Receipt {
	return Receipt{Unwrap(binary.BigEndian.Uint32(fr.Body), NumberBits, near), fr.Body[4]&1 != 0, fr.Body[5:]}
}

// Arrived yields, in ascending order, the ranges above Floor that have arrived.
// It stops at a run that is cut short or impossibly long.
func (r Receipt) Arrived() iter.Seq[Range] {
	return func(yield func(Range) bool) {
		for at, runs := r.Floor, r.runs; ; {
			missing, n := binary.Uvarint(runs)
			arrived, m := binary.Uvarint(runs[max(n, 0):])
			if n <= 0 || m <= 0 || max(missing, arrived) >= 1<<NumberBits {
				return
			}
			from := at + int64(missing)
			if at, runs = from+int64(arrived), runs[n+m:]; !yield(Range{from, at}) {
				return
			}
		}
	}
}

// AppendFloor appends a frame which says that no packet below number will be sent again.
func AppendFloor(b []byte, number uint32) []byte {
	return binary.BigEndian.AppendUint32(appendPrefix(b, KindFloor, 4), number)
}

// AppendRandomLoss appends a frame of KindRandomLoss.
func AppendRandomLoss(b []byte) []byte { return appendPrefix(b, KindRandomLoss, 0) }

// Floor decodes a frame of KindFloor.
func (fr Frame) Floor() uint32 { return binary.BigEndian.Uint32(fr.Body) }
