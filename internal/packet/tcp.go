package packet

import (
	"bytes"
	"encoding/binary"
)

// TCP's header.
const (
	tcpHeader = 20

	flagFIN = 0x01
	flagSYN = 0x02
	flagRST = 0x04
	flagACK = 0x10

	optionEnd        = 0
	optionNop        = 1
	optionMSS        = 2
	optionTimestamps = 8
)

// A Segment is a whole TCP header and its data.
type Segment []byte

// TCPSegment returns the segment in a packet, or nil.
func TCPSegment(p []byte) Segment {
	if protocol, segment := transport(p); protocol == tcp && len(segment) >= tcpHeader {
		return segment
	}
	return nil
}

func (s Segment) header() []byte { return s[:min(max(int(s[12]>>4)*4, tcpHeader), len(s))] }

// Payload returns the bytes of data.
func (s Segment) Payload() int { return len(s) - len(s.header()) }

// Seq returns the sequence number.
func (s Segment) Seq() uint32 { return binary.BigEndian.Uint32(s[4:]) }

// Ack returns the acknowledgement number.
func (s Segment) Ack() uint32 { return binary.BigEndian.Uint32(s[8:]) }

// PlainAck reports whether the next acknowledgement will say all that this one does:
// it has no data, no other flag, and no option but timestamps (RFC 7323, appendix A).
func (s Segment) PlainAck() bool {
	const timestampsBytes = 12
	options := s.header()[tcpHeader:]
	stamped := len(options) == timestampsBytes && bytes.HasPrefix(options, []byte{optionNop, optionNop, optionTimestamps})
	return s.Payload() == 0 && s[12]&0x0f == 0 && s[13] == flagACK && (len(options) == 0 || stamped)
}

// TCPPayload returns the bytes of data in a TCP segment, and whether the packet is one.
func TCPPayload(p []byte) (bytes int, isTCP bool) {
	if s := TCPSegment(p); s != nil {
		return s.Payload(), true
	}
	return 0, false
}

// CarriesStream reports whether a packet is a TCP segment with data or with a
// SYN, FIN or RST. Such a packet is worth delivering however late.
func CarriesStream(p []byte) bool {
	protocol, segment := transport(p)
	return protocol == tcp && (len(segment) < tcpHeader || Segment(segment).Payload() > 0 || segment[13]&(flagSYN|flagFIN|flagRST) != 0)
}
