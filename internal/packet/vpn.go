package packet

import "encoding/binary"

// The smallest replay windows in common use, in packets: BoringTun's, and the least that RFC 4303 allows.
const wireGuardWindow, espWindow = 1024, 32

// ReplayWindow returns by how many packets a VPN's data packet may be overtaken and
// still be accepted, or zero if p does not look like one of WireGuard, ESP or OpenVPN.
// One packet can look so by chance.
func ReplayWindow(p []byte) int {
	const (
		udpHeader, leastData = 8, 16
		wireGuardData        = 4
		// ESP passes a NAT on this port, where four zero bytes mark a key exchange (RFC 3948).
		espPort = 4500
		// OpenVPN's opcodes fill the top five bits.
		openVPNData, openVPNDataWithPeer = 6, 9
	)
	protocol, payload := transport(p)
	if (protocol != udp && protocol != esp) || len(payload) < udpHeader+leastData {
		return 0
	}
	first := binary.LittleEndian.Uint32(payload[udpHeader:])
	onESPPort := binary.BigEndian.Uint16(payload) == espPort || binary.BigEndian.Uint16(payload[2:]) == espPort
	switch opcode := payload[udpHeader] >> 3; {
	case protocol == udp && first == wireGuardData:
		return wireGuardWindow
	case protocol == esp, onESPPort && first != 0, opcode == openVPNData, opcode == openVPNDataWithPeer:
		return espWindow
	default:
		return 0
	}
}
