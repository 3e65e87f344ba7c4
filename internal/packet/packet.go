// Package packet reads and edits the headers of inner IP packets.
//
// Every function accepts any bytes without panicking. The package holds no state.
package packet

import (
	"encoding/binary"
	"net/netip"
)

// IP protocol numbers.
const (
	hopByHop    = 0
	icmp        = 1
	tcp         = 6
	udp         = 17
	dccp        = 33
	routing     = 43
	fragment    = 44
	esp         = 50
	authHeader  = 51
	icmpv6      = 58
	destination = 60
	sctp        = 132
	udpLite     = 136
)

const (
	ipv4Header = 20
	ipv6Header = 40
	// maxExtensions bounds the work for one packet; RFC 8200 orders only seven.
	maxExtensions = 8
)

// A Flow identifies a conversation in one direction. Where a protocol has no
// ports, they hold an ICMP echo's identifier or an ESP security index, or zero.
type Flow struct {
	Source, Destination         [16]byte
	SourcePort, DestinationPort uint16
	Protocol                    uint8
	// Small is for a caller that keeps a conversation's small packets apart. Classify leaves it unset.
	Small bool
}

// Endpoints returns the flow's source and destination.
func (f Flow) Endpoints() (source, destination netip.AddrPort) {
	return netip.AddrPortFrom(netip.AddrFrom16(f.Source).Unmap(), f.SourcePort),
		netip.AddrPortFrom(netip.AddrFrom16(f.Destination).Unmap(), f.DestinationPort)
}

// Reverse returns the flow of the replies, for a protocol with ports.
func (f Flow) Reverse() Flow {
	f.Source, f.Destination, f.SourcePort, f.DestinationPort = f.Destination, f.Source, f.DestinationPort, f.SourcePort
	return f
}

// Slot hashes the flow to an index in a table. Anyone can find flows that collide.
func (f Flow) Slot(slots int) int {
	const prime = 16777619 // of the FNV hash
	hash := uint32(f.SourcePort)<<16 | uint32(f.DestinationPort)
	for i := range f.Source {
		hash = (hash ^ uint32(f.Source[i])<<8 ^ uint32(f.Destination[i])) * prime
	}
	return int(uint64(hash*prime) * uint64(slots) >> 32)
}

// Addresses returns a packet's source and destination, which are not valid if
// it is not IP.
func Addresses(p []byte) (from, to netip.Addr) {
	switch {
	case isIPv4(p):
		return netip.AddrFrom4([4]byte(p[12:])), netip.AddrFrom4([4]byte(p[16:]))
	case isIPv6(p):
		return netip.AddrFrom16([16]byte(p[8:])), netip.AddrFrom16([16]byte(p[24:]))
	default:
		return netip.Addr{}, netip.Addr{}
	}
}

// Classify returns the flow of a packet. All fragments of a packet, the first
// too, belong to one flow without ports, so that they stay in order.
func Classify(p []byte) Flow {
	var f Flow
	from, to := Addresses(p)
	f.Source, f.Destination = from.As16(), to.As16()
	var payload []byte
	if f.Protocol, payload = transport(p); len(payload) < 8 {
		return f
	}
	switch f.Protocol {
	case tcp, udp, dccp, sctp, udpLite, esp:
		f.SourcePort, f.DestinationPort = binary.BigEndian.Uint16(payload), binary.BigEndian.Uint16(payload[2:])
	case icmp, icmpv6:
		if isEcho(f.Protocol, payload[0]) {
			f.SourcePort = binary.BigEndian.Uint16(payload[4:])
		}
	}
	return f
}

// LowerEffort is the DSCP of traffic that yields to all other (RFC 8622).
const LowerEffort = 1

// IsLowerEffort reports whether a packet has that DSCP.
func IsLowerEffort(p []byte) bool {
	return isIPv4(p) && p[1]>>2 == LowerEffort || isIPv6(p) && binary.BigEndian.Uint16(p)>>6&0x3f == LowerEffort
}

func isIPv4(p []byte) bool { return len(p) >= ipv4Header && p[0]>>4 == 4 }
func isIPv6(p []byte) bool { return len(p) >= ipv6Header && p[0]>>4 == 6 }

func isEcho(protocol, kind uint8) bool {
	if protocol == icmp {
		return kind == 0 || kind == 8
	}
	return kind == 128 || kind == 129
}

// transport finds what follows the IP headers. A fragment has no payload.
func transport(p []byte) (protocol uint8, payload []byte) {
	if isIPv4(p) {
		const moreOrOffset = 0x3fff
		header := int(p[0]&0x0f) * 4
		if binary.BigEndian.Uint16(p[6:])&moreOrOffset != 0 || header < ipv4Header || header > len(p) {
			return p[9], nil
		}
		return p[9], p[header:]
	}
	if !isIPv6(p) {
		return 0, nil
	}
	protocol, payload = p[6], p[ipv6Header:]
	for range maxExtensions {
		if len(payload) < 8 {
			break
		}
		var length int
		switch protocol {
		case hopByHop, routing, destination:
			length = (int(payload[1]) + 1) * 8
		case authHeader:
			length = (int(payload[1]) + 2) * 4
		case fragment:
			return payload[0], nil
		default:
			return protocol, payload
		}
		protocol, payload = payload[0], payload[min(length, len(payload)):]
	}
	return protocol, nil
}
