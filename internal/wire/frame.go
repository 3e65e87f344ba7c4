package wire

import (
	"encoding/binary"
	"math"
	"time"
)

// A Kind is a frame's first byte.
type Kind byte

// Kinds that are not listed here carry a two-byte length, so that an older
// peer can skip them.
const (
	// KindPadding runs to the end of the datagram.
	KindPadding Kind = 0x00
	// KindHeartbeat asks for feedback.
	KindHeartbeat Kind = 0x01
	// KindFeedback has a fixed size.
	KindFeedback Kind = 0x02
	// KindNumbered is an IP packet with a number. It has no length of its own, so
	// it goes only to a peer that offered repair.
	KindNumbered Kind = 0x03
	// KindFragment carries part of a frame of KindPacket or KindNumbered.
	KindFragment Kind = 0x10
	// KindProbe asks the peer to confirm the size of its datagram.
	KindProbe Kind = 0x11
	// KindProbeAck confirms a size.
	KindProbeAck Kind = 0x12
	// KindAccessDelay goes before feedback, and tells how long a datagram
	// usually waits when the queue is empty.
	KindAccessDelay Kind = 0x13
	// KindReceipt goes before feedback, and tells which numbered packets have arrived.
	KindReceipt Kind = 0x14
	// KindFloor ends the wait for the numbered packets that the sender has abandoned.
	KindFloor Kind = 0x15
	// KindRandomLoss goes before feedback, and says that some of its loss met no queue.
	KindRandomLoss Kind = 0x16
	// KindPeriodic says that its datagram needs no report of its own.
	KindPeriodic Kind = 0x17
	// KindCompeting follows KindAccessDelay while other traffic holds the queue that its sender sends into.
	KindCompeting Kind = 0x18
	// KindLaneReport goes before feedback, and tells what has arrived on the call lane.
	KindLaneReport Kind = 0x19
	// KindLaneRequest asks the client to open the call lane.
	KindLaneRequest Kind = 0x1a
	// KindPacket stands for a whole IP packet, which is its own frame: its
	// first four bits are 4 or 6, and its header gives its length.
	KindPacket Kind = 0x40
)

const (
	prefixBytes = 3
	// FragmentOverhead is the size of a fragment frame less its data.
	FragmentOverhead = prefixBytes + 8
	// MinProbeBytes is the size of a frame of KindProbe with no filler.
	MinProbeBytes = prefixBytes
	// ProbeAckBytes is the size of a frame of KindProbeAck.
	ProbeAckBytes = prefixBytes + 2
	// CompetingBytes is the size of a frame of KindCompeting.
	CompetingBytes = prefixBytes
	// AccessDelayBytes is the size of a frame of KindAccessDelay.
	AccessDelayBytes = prefixBytes + 1
	// PeriodicBytes is the size of a frame of KindPeriodic.
	PeriodicBytes = prefixBytes
)

// minBytes is the least size of each frame that gives its own length.
var minBytes = [256]int{
	KindFragment: FragmentOverhead + 1, KindProbeAck: ProbeAckBytes, KindAccessDelay: AccessDelayBytes,
	KindReceipt: minReceiptBytes, KindFloor: FloorBytes, KindLaneReport: LaneReportBytes,
}

// A Frame is a kind and its bytes, which are long enough for that kind.
type Frame struct {
	Kind Kind
	Body []byte
}

// NextFrame splits the first frame from b.
func NextFrame(b []byte) (f Frame, rest []byte, err error) {
	if len(b) == 0 {
		return Frame{}, nil, ErrMalformed
	}
	kind, start, end := Kind(b[0]), 1, 0
	switch {
	case b[0]>>4 == 4 || b[0]>>4 == 6:
		kind, start, end = KindPacket, 0, PacketLength(b)
	case kind == KindPadding:
		end = len(b)
	case kind == KindHeartbeat:
		end = 1
	case kind == KindFeedback:
		end = FeedbackBytes
	case kind == KindNumbered:
		end = numberedLength(b)
	case len(b) >= prefixBytes:
		start, end = prefixBytes, prefixBytes+int(binary.BigEndian.Uint16(b[1:]))
	}
	if end == 0 || end > len(b) || end < minBytes[kind] {
		return Frame{}, nil, ErrMalformed
	}
	return Frame{kind, b[start:end:end]}, b[end:], nil
}

// PacketLength returns the length that an IP packet's header claims, or zero
// if b does not start with one.
func PacketLength(b []byte) int {
	const ipv4Header, ipv6Header = 20, 40
	switch {
	case len(b) >= ipv4Header && b[0]>>4 == 4:
		if n := int(binary.BigEndian.Uint16(b[2:])); n >= ipv4Header {
			return n
		}
	case len(b) >= ipv6Header && b[0]>>4 == 6:
		return ipv6Header + int(binary.BigEndian.Uint16(b[4:]))
	}
	return 0
}

// A Fragment is the bytes from Offset of packet ID, which is Total bytes long.
type Fragment struct {
	ID            uint32
	Offset, Total int
	Data          []byte
}

// AppendFragment appends a fragment frame to b.
func AppendFragment(b []byte, f Fragment) []byte {
	b = appendPrefix(b, KindFragment, FragmentOverhead-prefixBytes+len(f.Data))
	b = binary.BigEndian.AppendUint32(b, f.ID)
	b = binary.BigEndian.AppendUint16(b, uint16(f.Offset))
	b = binary.BigEndian.AppendUint16(b, uint16(f.Total))
	return append(b, f.Data...)
}

// Fragment decodes a frame of KindFragment.
func (fr Frame) Fragment() Fragment {
	return Fragment{
		ID:     binary.BigEndian.Uint32(fr.Body),
		Offset: int(binary.BigEndian.Uint16(fr.Body[4:])),
		Total:  int(binary.BigEndian.Uint16(fr.Body[6:])),
		Data:   fr.Body[8:],
	}
}

// AppendProbe appends a probe frame that brings the plaintext b to size bytes.
func AppendProbe(b []byte, size int) []byte {
	filler := size - len(b) - prefixBytes
	b = appendPrefix(b, KindProbe, filler)
	return append(b, make([]byte, filler)...)
}

// AppendProbeAck appends a frame that confirms a plaintext of size bytes.
func AppendProbeAck(b []byte, size int) []byte {
	return binary.BigEndian.AppendUint16(appendPrefix(b, KindProbeAck, 2), uint16(size))
}

// ProbeAck decodes a frame of KindProbeAck.
func (fr Frame) ProbeAck() (size int) { return int(binary.BigEndian.Uint16(fr.Body)) }

// accessDelayUnit is the step of an access delay, which saturates at 255 of them.
const accessDelayUnit = 250 * time.Microsecond

// AppendAccessDelay appends a frame of KindAccessDelay.
func AppendAccessDelay(b []byte, delay time.Duration) []byte {
	return append(appendPrefix(b, KindAccessDelay, 1), byte(min(max(delay/accessDelayUnit, 0), math.MaxUint8)))
}

// AccessDelay decodes a frame of KindAccessDelay.
func (fr Frame) AccessDelay() time.Duration { return time.Duration(fr.Body[0]) * accessDelayUnit }

// AppendPeriodic appends a frame of KindPeriodic.
func AppendPeriodic(b []byte) []byte { return appendPrefix(b, KindPeriodic, 0) }

// AppendCompeting appends a frame of KindCompeting.
func AppendCompeting(b []byte) []byte { return appendPrefix(b, KindCompeting, 0) }

func appendPrefix(b []byte, kind Kind, length int) []byte {
	return binary.BigEndian.AppendUint16(append(b, byte(kind)), uint16(length))
}
