package packet

import (
	"encoding/binary"
	"slices"
)

// maxQuoted is how much of a refused packet goes back: enough for its headers.
const maxQuoted = 128

// RefuseIPv6 returns the ICMPv6 "no route" error for an IPv6 packet, from its
// destination, or nil if RFC 4443, 2.4, forbids one.
func RefuseIPv6(p []byte) []byte {
	const unreachable, firstInformational, hopLimit = 1, 128, 64
	if !isIPv6(p) {
		return nil
	}
	from, to := Addresses(p)
	protocol, payload := transport(p)
	if !from.IsGlobalUnicast() || to.IsMulticast() || protocol == icmpv6 && (len(payload) == 0 || payload[0] < firstInformational) {
		return nil
	}
	message := append([]byte{0: unreachable, 7: 0}, p[:min(len(p), maxQuoted)&^1]...)
	reply := slices.Concat([]byte{0: 0x60, 5: byte(len(message)), 6: icmpv6, 7: hopLimit}, to.AsSlice(), from.AsSlice(), message)

	checksum := binary.BigEndian.AppendUint16(nil, ^uint16(len(message)+icmpv6)) // The pseudo-header, but for its addresses.
	for word := range slices.Chunk(reply[8:], 2) {
		adjustChecksum(checksum, 0, binary.BigEndian.Uint16(word))
	}
	copy(reply[ipv6Header+2:], checksum)
	return reply
}
