package doctor

import (
	"context"
	"errors"
	"net"
	"net/netip"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"sprouttunnel/internal/hostnet"
)

const askTheRelay = "run `sprouttunnel doctor` on the relay, which prints the commands that its firewall needs"

func (e *exam) clientRuns() bool { return e.daemon != nil && e.daemon.Role == string(e.config.Role) }

// catchUpTime lets the daemon follow a change of network that came just before doctor.
const catchUpTime = time.Second

func (e *exam) checkRoutes(context.Context) []finding {
	found := e.compareRoutes()
	if slices.ContainsFunc(found, func(f finding) bool { return f.level == fault }) {
		time.Sleep(catchUpTime)
		return e.compareRoutes()
	}
	return found
}

// compareRoutes compares the host with the file.
func (e *exam) compareRoutes() []finding {
	if !e.clientRuns() {
		return []finding{{level: skipped, what: "needs the tunnel"}}
	}
	c := e.config
	peer, _ := e.relayPeer()
	endpoint, _ := netip.ParseAddrPort(peer.Endpoint) // There may be none yet.
	audit, err := hostnet.NewAudit(hostnet.ClientOptions{
		Interface: c.Interface, Addresses: c.Addresses, Routes: c.Client.Routes, DNS: c.Client.DNS, KillSwitch: c.Client.KillSwitch, Share: c.Client.Share,
	}, endpoint.Addr())
	if err != nil {
		return cannotLook(err)
	}
	missing, err := audit.Missing()
	if err != nil {
		return cannotLook(err)
	}
	e.audit = audit
	leaks, exceptions := audit.Bypasses()
	if found := append(findings(fault, append(missing, leaks...)), findings(warning, exceptions)...); len(found) > 0 {
		return found
	}
	if other := audit.NestedVPN(); other != "" {
		return ok("traffic goes by %s, which runs inside the tunnel", other)
	}
	return ok("the kernel sends this host's traffic into the tunnel")
}

// checkTraffic sends packets from an ordinary socket, as far as the relay's way out.
func (e *exam) checkTraffic(ctx context.Context) []finding {
	switch {
	case !e.clientRuns() || !e.relayAnswers:
		return []finding{{level: skipped, what: "needs the tunnel and the relay"}}
	case !slices.ContainsFunc(e.config.Addresses, func(p netip.Prefix) bool { return p.Addr().Is4() }):
		return []finding{{level: skipped, what: "needs an IPv4 tunnel address"}}
	}
	err := hostnet.ProbeArrival.Send(ctx, e.config.Interface)
	var failure *net.OpError
	switch {
	case errors.As(err, &failure) && failure.Op != "read":
		e.tunnelDead = true
		return fail("this host does not let packets into the tunnel: "+failure.Err.Error(), "see the firewalls and routes lines above")
	case errors.Is(err, unix.EHOSTUNREACH), errors.Is(err, unix.ENETUNREACH):
		return []finding{{warning, "packets reach the relay, but it cannot show whether it forwards them", "upgrade the relay, or run `sprouttunnel doctor` there"}}
	case err != nil:
		e.tunnelDead = true
		return fail("the relay answers handshakes, but no packet comes back through the tunnel",
			"check that `addresses` matches `sprouttunnel peer list` on the relay, and that no firewall here drops what comes in on "+e.config.Interface)
	}
	e.relayProbes = true
	switch err := hostnet.ProbeForwarding.Send(ctx, e.config.Interface); {
	case err == nil:
		return ok("packets reach the relay, and it forwards them")
	case errors.Is(err, unix.ENETUNREACH):
		return []finding{{warning, "packets reach the relay, but it has no default route, so they get only to its own networks", "add one there"}}
	}
	l := fault
	if !slices.ContainsFunc(e.config.Client.Routes, func(p netip.Prefix) bool { return p.Bits() <= 1 }) {
		l = warning // It may be meant to forward only to these routes.
	}
	return []finding{{l, "packets reach the relay, but its firewall drops them there, or its forwarding is off", askTheRelay}}
}
