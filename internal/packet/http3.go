package packet

import "encoding/binary"

const udpHeader, httpsPort = 8, 443

// HTTP3Payload returns the size of a QUIC datagram to or from port 443, and zero for any
// other packet. Calls use that port too, and the first byte tells them apart (RFC 9443).
func HTTP3Payload(p []byte) int {
	protocol, datagram := transport(p)
	if protocol != udp || len(datagram) <= udpHeader ||
		binary.BigEndian.Uint16(datagram) != httpsPort && binary.BigEndian.Uint16(datagram[2:]) != httpsPort {
		return 0
	}
	if first := datagram[udpHeader]; first >= 192 || first >= 80 && first < 128 {
		return len(datagram) - udpHeader
	}
	return 0
}
