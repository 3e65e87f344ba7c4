package doctor

import (
	"context"
	"net/netip"
	"slices"
	"time"

	"sprouttunnel/internal/hostnet"
)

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
		return skip("needs the tunnel")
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
