package link

import (
	"encoding/binary"
	"time"

	"sprouttunnel/internal/packet"
)

// An ECNFault is what a network does to a packet with ECT(1).
type ECNFault uint8

// The faults.
const (
	KeepsECN ECNFault = iota
	// BleachesECN clears the marking, SwapsECN makes it ECT(0), and MarksAll makes it CE.
	BleachesECN
	SwapsECN
	MarksAll
	DropsECN
)

func (f ECNFault) String() string {
	return [...]string{"keeps ECN", "bleaches ECN", "swaps ECN", "marks all", "drops ECN"}[f]
}

// A Middlebox mistreats some packets from a time on. The zero value passes all.
type Middlebox struct {
	From time.Duration
	ECN  ECNFault
	// ClosedPort, unless zero, loses the packets to and from it.
	ClosedPort uint16
	// The packets of DetourPort always take a route that is longer by Detour, as where routers balance load by flow.
	DetourPort uint16
	Detour     time.Duration
}

func (m *Middlebox) drops(now time.Duration, ip []byte) bool {
	return now >= m.From && ((m.ECN == DropsECN && ECNOf(ip) == packet.ECT1) || hasPort(ip, m.ClosedPort))
}

// remark edits a packet that is not dropped.
func (m *Middlebox) remark(now time.Duration, ip []byte) {
	if now >= m.From && m.ECN != KeepsECN && ECNOf(ip) == packet.ECT1 {
		setECN(ip, [...]packet.ECN{BleachesECN: packet.NotECT, SwapsECN: packet.ECT0, MarksAll: packet.CE}[m.ECN])
	}
}

// DetourOf returns the delay that a packet's route adds.
func (m *Middlebox) DetourOf(ip []byte) time.Duration {
	if hasPort(ip, m.DetourPort) {
		return m.Detour
	}
	return 0
}

func hasPort(ip []byte, port uint16) bool {
	if port == 0 {
		return false
	}
	key := classify(ip)
	return binary.BigEndian.Uint16(key[33:]) == port || binary.BigEndian.Uint16(key[35:]) == port
}

// ECNOf returns an IP packet's marking.
func ECNOf(ip []byte) packet.ECN {
	switch {
	case len(ip) < 20:
		return packet.NotECT
	case ip[0]>>4 == 6:
		return packet.ECN(ip[1] >> 4 & 3)
	default:
		return packet.ECN(ip[1] & 3)
	}
}

// setECN changes the marking of a packet that has one, and mends an IPv4 checksum (RFC 1624).
func setECN(ip []byte, ecn packet.ECN) {
	if ip[0]>>4 == 6 {
		ip[1] = ip[1]&^0x30 | byte(ecn)<<4
		return
	}
	be := binary.BigEndian
	sum := uint32(^be.Uint16(ip[10:])) + uint32(^be.Uint16(ip))
	ip[1] = ip[1]&^3 | byte(ecn)
	sum += uint32(be.Uint16(ip))
	sum = sum&0xffff + sum>>16
	be.PutUint16(ip[10:], ^uint16(sum+sum>>16))
}
