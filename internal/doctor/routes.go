package doctor

import (
	"context"
	"net/netip"
	"slices"
	"time"

	"sprouttunnel/internal/hostnet"
	"sprouttunnel/internal/hostplan"
	"sprouttunnel/internal/status"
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

// compareRoutes compares the host with the plan that the file gives.
func (e *exam) compareRoutes() []finding {
	if !e.clientRuns() {
		return skip("needs the tunnel")
	}
	c := e.config
	peer, _ := e.relayPeer()
	endpoint, _ := netip.ParseAddrPort(peer.Endpoint) // There may be none yet.
	audit, err := hostnet.NewAudit(hostnet.OptionsOf(c).Client, hostplan.State{Endpoint: endpoint.Addr(), RelaySilent: peer.State != status.StateConnected})
	if err != nil {
		return cannotLook(err)
	}
	missing, err := audit.Missing()
	if err != nil {
		return cannotLook(err)
	}
	e.audit = audit
	leaks, exceptions := audit.Bypasses()
	if found := append(findings(fault, append(missing, leaks...)), findings(warning, append(exceptions, audit.Refused()...))...); len(found) > 0 {
		return found
	}
	if other := audit.NestedVPN(); other != "" {
		return ok("traffic goes by %s, which runs inside the tunnel", other)
	}
	return ok("the kernel sends this host's traffic into the tunnel")
}
