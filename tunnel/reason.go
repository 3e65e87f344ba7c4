package tunnel

import (
	"fmt"
	"net/netip"
	"slices"

	"sprouttunnel/internal/netmon"
	"sprouttunnel/internal/status"
)

// A search is what the endpoint selector knows of where the relay is.
type search struct {
	endpoints []netip.AddrPort
	// err is why the latest lookup failed, if it did.
	err error
}

// whyNotConnected names the first thing that a client lacks, or is "".
func whyNotConnected(relay status.Peer, s *search, linkless bool) string {
	switch {
	case relay.State == status.StateConnected:
		return ""
	case relay.Refusal != "":
		return "the relay refuses this client"
	case s == nil || len(s.endpoints) == 0 && s.err == nil:
		return "looking up the relay's address"
	case len(s.endpoints) == 0:
		return s.err.Error()
	case !slices.ContainsFunc(s.endpoints, func(e netip.AddrPort) bool { return netmon.HasRoute(e.Addr()) }):
		return fmt.Sprintf("this host has no route to %v: connect it to a network", s.endpoints)
	case linkless:
		return fmt.Sprintf("no link that it may use leads to %v: connect another, or change `exclude_interfaces`", s.endpoints)
	case relay.HandshakeAgeSeconds != nil:
		return "the relay has stopped answering: the link or the relay is down"
	}
	return fmt.Sprintf("no answer from %v: check that the relay runs, lists this client's key, and has its UDP port open", s.endpoints)
}

// whyWaiting is a relay's reason for a client that has no session.
func whyWaiting(client status.Peer) string {
	if client.HandshakeAgeSeconds == nil {
		return "no handshake with its key has been completed"
	}
	return "its session has ended"
}
