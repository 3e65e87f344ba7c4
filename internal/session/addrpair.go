package session

import (
	"net/netip"

	"sprouttunnel/internal/packet"
	"sprouttunnel/internal/secure"
)

// An AddrPair is the two addresses of a datagram, as this end sees them.
type AddrPair struct {
	Remote netip.AddrPort
	// Local is the relay's own address that the client used, and so the source
	// of replies. It may be left zero, and always is from a client's Poll.
	Local netip.Addr
	// Stream is set for the addresses of a TCP connection.
	Stream bool
	// CallLane is set by Poll for a datagram that a client must send from the path's second port.
	CallLane bool
	// ECN is the datagram's marking.
	ECN packet.ECN
}

// A Destination is where a datagram goes, and by which path.
type Destination struct {
	AddrPair
	Path PathID
}

// unmapped gives an IPv4 address one form, whichever socket reported it, and keeps only the addresses.
func (a AddrPair) unmapped() AddrPair {
	return AddrPair{Remote: netip.AddrPortFrom(a.Remote.Addr().Unmap(), a.Remote.Port()), Local: a.Local.Unmap(), Stream: a.Stream}
}

// headerBytes is the headers around each datagram.
func (a AddrPair) headerBytes() int {
	if a.Stream {
		return 20 + 32 + 22 + 8 // IPv4, TCP, TLS and WebSocket, taken alike at both ends
	}
	if a.Remote.Addr().Is4() {
		return 20 + 8
	}
	return 40 + 8
}

// overhead is the link bytes around each plaintext.
func (a AddrPair) overhead() int { return a.headerBytes() + secure.Overhead }
