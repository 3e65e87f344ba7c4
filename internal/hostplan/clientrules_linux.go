package hostplan

import (
	"slices"

	"github.com/google/nftables"
	"golang.org/x/sys/unix"

	"sprouttunnel/internal/inet"
	"sprouttunnel/internal/nft"
)

// nested names the other VPNs whose own packets must go through the tunnel.
func (r clientRules) nested() []string {
	if slices.ContainsFunc(r.prefixes, inet.IsDefault) {
		return r.overlays
	}
	return nil
}

// chains lists each chain before those that jump to it.
func (r clientRules) chains() []*nft.Chain {
	var chains []*nft.Chain
	if r.refusesSharedIPv6() {
		chains = append(chains, r.refuseSharedIPv6())
	}
	chains = append(chains, r.programChains()...)
	chains = append(chains, r.markArriving(), r.markLeaving(), refusal(WrongSource))
	chains = slices.Concat(chains, r.markLinks(), r.formerChains(), r.directDNSChains())
	output := nft.FilterChain("output", nftables.ChainHookOutput)
	// In this hook the interface is still the one chosen before any marking.
	r.guardDirectDNS(output)
	r.markBackground(output)
	output.Add(nft.Marked(outsideMark), nft.Accept())
	for _, p := range r.addresses {
		output.Add(nft.OutOn(r.tunnel), nft.From(inet.Single(p.Addr())), nft.Accept())
		// A connection made inside the tunnel waits for it, even through a crash.
		output.Add(nft.From(inet.Single(p.Addr())), nft.Not(nft.OutOn("lo")), nft.Drop())
	}
	chains = append(chains, r.dnsChains(output)...)
	chains = append(chains, r.keepNested(output)...)
	// The relay would drop these. A reset makes a connection that is older than
	// the tunnel start again inside it, where silence would leave it hanging.
	output.Add(nft.OutOn(r.tunnel), nft.Jump(string(WrongSource)))
	if r.killSwitch {
		output.Add(nft.Jump(KillSwitchChain))
		chains = append(chains, r.blockLeaks()...)
	}
	forward := r.forward()
	chains = append(chains, r.refuseForwardedStrays(forward)...)
	return append(chains, output, forward, r.translateShared())
}

// markArriving marks what belongs outside the tunnel: answers to our own
// socket, so that a strict reverse-path filter passes them, and connections
// made to this host, so that their replies leave the way they came.
func (r clientRules) markArriving() *nft.Chain {
	c := nft.FilterChain("mark-arriving", nftables.ChainHookPrerouting)
	c.Priority = nftables.ChainPriorityMangle
	c.Add(nft.InOn(r.tunnel), nft.Accept())
	c.Add(nft.InOn("lo"), nft.Accept())
	for _, p := range r.addresses {
		c.Add(nft.To(inet.Single(p.Addr())), nft.Drop()) // Or the LAN could probe connections inside the tunnel.
	}
	c.Add(nft.ConnectionMarked(outsideMark), nft.SetMark(outsideMark), nft.Accept())
	r.keepDirect(c)
	if r.refusesSharedIPv6() {
		c.Add(nft.InOn(r.share), nft.IPv6(), nft.Not(nft.RouteType(unix.RTN_LOCAL)), nft.Jump(sharedIPv6Chain))
	}
	c.Add(nft.Not(nft.RouteType(unix.RTN_LOCAL)), nft.Accept())
	for _, name := range r.uplinks {
		// Only a socket bound to the interface gets these, as in a connectivity check.
		c.Add(nft.InOn(name), nft.IsReply(), nft.Marked(0), nft.SetMark(outsideMark))
	}
	c.Add(nft.IsReply(), nft.Accept())
	for _, other := range r.captures {
		c.Add(nft.InOn(other.Interface), nft.Accept()) // Its own rule takes the replies back.
	}

	// Connection tracking takes the first packet that it sees for the start, so
	// an older outbound connection can look inbound. Its port gives it away.
	inbound := slices.Concat(nft.MarkConnection(outsideMark), nft.SetMark(outsideMark), nft.Accept())
	c.Add(nft.InitialSYN(), inbound)
	for _, ports := range slices.Concat(r.Ports.Fixed, r.Ports.Listening) {
		c.Add(nft.TCP(), nft.ToPort(ports), inbound)
	}
	if !r.killSwitch {
		c.Add(nft.Not(nft.TCP()), inbound)
		return c
	}
	for _, ports := range r.Ports.Fixed {
		c.Add(nft.UDP(), nft.ToPort(ports), inbound)
	}
	c.Add(nft.Not(nft.TCP()), nft.Not(nft.UDP()), inbound)
	return c
}

// markLeaving marks the local packets that stay outside the tunnel. The kernel
// routes a packet again when this chain changes its mark.
func (r clientRules) markLeaving() *nft.Chain {
	c := &nft.Chain{Name: "mark-leaving", Kind: nftables.ChainTypeRoute, Hook: nftables.ChainHookOutput, Priority: nftables.ChainPriorityMangle}
	c.Add(nft.Marked(outsideMark), nft.MarkConnection(outsideMark))
	c.Add(nft.Marked(outsideMark), nft.Accept())
	r.notePrograms(c)
	r.noteDirect(c)
	r.keepDirect(c)
	for _, p := range r.addresses {
		c.Add(nft.From(inet.Single(p.Addr())), nft.Accept())
	}
	c.Add(nft.OutOn("lo"), nft.Accept())
	c.Add(nft.ConnectionMarked(outsideMark), nft.SetMark(outsideMark), nft.Accept())
	c.Add(nft.IPv4(), nft.UDP(), nft.FromPort(nft.Port(68)), nft.ToPort(nft.Port(67)), nft.SetMark(outsideMark), nft.Accept())   // DHCP
	c.Add(nft.IPv6(), nft.UDP(), nft.FromPort(nft.Port(546)), nft.ToPort(nft.Port(547)), nft.SetMark(outsideMark), nft.Accept()) // DHCPv6

	// What is left of a server's traffic is from before we started, such as the
	// SSH session that started us.
	for _, ports := range slices.Concat(r.Ports.Fixed, r.Ports.Listening) {
		c.Add(nft.TCP(), nft.FromPort(ports), nft.IsReply(), nft.MarkConnection(outsideMark), nft.SetMark(outsideMark), nft.Accept())
		c.Add(nft.Not(nft.InitialSYN()), nft.FromPort(ports), nft.IsNew(), nft.MarkConnection(outsideMark), nft.SetMark(outsideMark), nft.Accept())
	}
	return c
}
