package doctor

import (
	"context"
	"errors"
	"net"
	"net/netip"
	"slices"
	"syscall"

	"sprouttunnel/internal/hostplan"
)

const askTheRelay = "run `sprouttunnel doctor` on the relay, which prints the commands that its firewall needs"

// checkTraffic sends packets from an ordinary socket, as far as the relay's way out.
func (e *exam) checkTraffic(ctx context.Context) []finding {
	switch {
	case !e.clientRuns() || !e.relayAnswers:
		return skip("needs the tunnel and the relay")
	case !slices.ContainsFunc(e.config.Addresses, func(p netip.Prefix) bool { return p.Addr().Is4() }):
		return skip("needs an IPv4 tunnel address")
	}
	err := sendProbe(ctx, hostplan.ProbeArrival, e.config.Interface)
	var failure *net.OpError
	switch {
	case errors.As(err, &failure) && failure.Op != "read":
		e.tunnelDead = true
		return fail("this host does not let packets into the tunnel: "+failure.Err.Error(), "see the firewalls and routes lines above")
	case errors.Is(err, syscall.EHOSTUNREACH), errors.Is(err, syscall.ENETUNREACH):
		return warn("packets reach the relay, but it cannot show whether it forwards them", "upgrade the relay, or run `sprouttunnel doctor` there")
	case err != nil:
		e.tunnelDead = true
		return fail("the relay answers handshakes, but no packet comes back through the tunnel",
			"check that `addresses` matches `sprouttunnel peer list` on the relay, and that no firewall here drops what comes in on "+e.config.Interface)
	}
	e.relayProbes = true
	switch err := sendProbe(ctx, hostplan.ProbeForwarding, e.config.Interface); {
	case err == nil:
		return ok("packets reach the relay, and it forwards them")
	case errors.Is(err, syscall.ENETUNREACH):
		return warn("packets reach the relay, but it has no default route, so they get only to its own networks", "add one there")
	}
	l := fault
	if !slices.ContainsFunc(e.config.Client.Routes, func(p netip.Prefix) bool { return p.Bits() <= 1 }) {
		l = warning // It may be meant to forward only to these routes.
	}
	return []finding{{l, "packets reach the relay, but its firewall drops them there, or its forwarding is off", askTheRelay}}
}
