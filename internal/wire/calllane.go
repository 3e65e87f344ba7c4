package wire

import "encoding/binary"

const (
	// LaneAfterBits is how much of the main lane's byte count a LaneHeader has.
	LaneAfterBits = 25
	// LaneReportBytes is the size of a frame of KindLaneReport.
	LaneReportBytes = prefixBytes + 7
	// LaneRequestBytes is the size of a frame of KindLaneRequest.
	LaneRequestBytes = prefixBytes
)

// A LaneHeader opens a plaintext on the call lane. It is as long as a Header.
type LaneHeader struct {
	// Number counts the lane's datagrams.
	Number uint16
	// After is the low bits of the count of bytes sent on the main lane before this datagram.
	After uint32
	// Stamp and Path are as in a Header.
	Stamp uint32
	Path  uint8
	// ECT says that the datagram left with ECT(1).
	ECT bool
}

// Put writes the header to the start of b.
func (h LaneHeader) Put(b []byte) {
	binary.BigEndian.PutUint64(b, uint64(h.Number)<<48|low(uint64(h.After), LaneAfterBits)<<23|
		low(uint64(h.Stamp), StampBits)<<3|uint64(h.Path%Paths)<<1|uint64(bit(h.ECT)))
}

// ParseLaneHeader splits a plaintext of the call lane into its header and its frames.
func ParseLaneHeader(b []byte) (h LaneHeader, frames []byte, err error) {
	if len(b) < HeaderBytes {
		return LaneHeader{}, nil, ErrMalformed
	}
	v := binary.BigEndian.Uint64(b)
	return LaneHeader{
		Number: uint16(v >> 48), After: uint32(low(v>>23, LaneAfterBits)), Stamp: uint32(low(v>>3, StampBits)),
		Path: uint8(low(v>>1, 2)), ECT: v&1 == 1,
	}, b[HeaderBytes:], nil
}

// A LaneReport tells what has arrived on the call lane.
type LaneReport struct {
	// Newest is the highest Number. Received counts the datagrams, and Marked those with CE.
	Newest, Received, Marked uint16
	// Queue, from 0 to 3, is the kind of queue that the receiver has found.
	Queue uint8
	// ECT is that of the newest datagram, and ECNFailed says that the network has mistreated it.
	ECT, ECNFailed bool
	// Crowded says that a datagram since the last report waited much longer than those of the main lane.
	Crowded bool
	// Overtook says that a probe has lately come before the datagram that it followed.
	Overtook bool
}

// AppendLaneReport appends a frame of KindLaneReport.
func AppendLaneReport(b []byte, r LaneReport) []byte {
	b = appendPrefix(b, KindLaneReport, LaneReportBytes-prefixBytes)
	for _, count := range [...]uint16{r.Newest, r.Received, r.Marked} {
		b = binary.BigEndian.AppendUint16(b, count)
	}
	return append(b, r.Queue&3|bit(r.ECT)<<2|bit(r.ECNFailed)<<3|bit(r.Crowded)<<4|bit(r.Overtook)<<5)
}

// LaneReport decodes a frame of KindLaneReport.
func (fr Frame) LaneReport() LaneReport {
	be, flags := binary.BigEndian, fr.Body[6]
	return LaneReport{
		Newest: be.Uint16(fr.Body), Received: be.Uint16(fr.Body[2:]), Marked: be.Uint16(fr.Body[4:]),
		Queue: flags & 3, ECT: flags&4 != 0, ECNFailed: flags&8 != 0, Crowded: flags&16 != 0, Overtook: flags&32 != 0,
	}
}

// AppendLaneRequest appends a frame of KindLaneRequest.
func AppendLaneRequest(b []byte) []byte { return appendPrefix(b, KindLaneRequest, 0) }

func bit(set bool) byte {
	if set {
		return 1
	}
	return 0
}
