package packet

import (
	"encoding/binary"
	"math/bits"
)

// MarkCongested sets Congestion Experienced (RFC 3168) and reports whether the
// packet's flow supports it.
func MarkCongested(p []byte) bool {
	switch {
	case isIPv4(p) && p[1]&0x03 != 0:
		before := binary.BigEndian.Uint16(p)
		p[1] |= 0x03
		adjustChecksum(p[10:], before, before|0x03)
	case isIPv6(p) && p[1]&0x30 != 0:
		p[1] |= 0x30
	default:
		return false
	}
	return true
}

// ClampMSS lowers the segment size that a TCP SYN offers, so that the replies
// are packets of at most mtu bytes. It leaves other packets alone.
func ClampMSS(p []byte, mtu int) {
	segment := TCPSegment(p)
	if segment == nil || segment[13]&flagSYN == 0 {
		return
	}
	limit := uint16(mtu - (len(p) - len(segment)) - tcpHeader)
	header := segment.header()
	for at := tcpHeader; at+4 <= len(header) && header[at] != optionEnd; {
		switch {
		case header[at] == optionNop:
			at++
		case header[at] == optionMSS && header[at+1] == 4:
			offered := binary.BigEndian.Uint16(header[at+2:])
			if offered <= limit {
				return
			}
			binary.BigEndian.PutUint16(header[at+2:], limit)
			if at%2 == 1 { // the value straddles two of the checksum's words
				offered, limit = bits.ReverseBytes16(offered), bits.ReverseBytes16(limit)
			}
			adjustChecksum(header[16:], offered, limit)
			return
		default:
			at += max(int(header[at+1]), 2)
		}
	}
}

// adjustChecksum updates an Internet checksum for one changed word (RFC 1624).
func adjustChecksum(field []byte, before, after uint16) {
	sum := uint32(^binary.BigEndian.Uint16(field)) + uint32(^before) + uint32(after)
	sum = sum&0xffff + sum>>16
	binary.BigEndian.PutUint16(field, ^uint16(sum+sum>>16))
}
