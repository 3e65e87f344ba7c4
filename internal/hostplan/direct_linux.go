package hostplan

import (
	"net/netip"
	"slices"

	"github.com/google/nftables"

	"sprouttunnel/internal/inet"
	"sprouttunnel/internal/netmon"
	"sprouttunnel/internal/nft"
)

// longestMatch returns the length of the longest prefix that holds addr, or -1.
func longestMatch(prefixes []netip.Prefix, addr netip.Addr) int {
	bits := -1
	for _, p := range prefixes {
		if p.Contains(addr) {
			bits = max(bits, p.Bits())
		}
	}
	return bits
}

func (r clientRules) isExcluded(addr netip.Addr) bool {
	return longestMatch(r.excluded, addr) > longestMatch(r.prefixes, addr)
}

// noteDirect marks the connections that leave by a link while the relay is down,
// so that they outlast its return. A resolver's socket may live for days, so DNS gets no mark.
func (r clientRules) noteDirect(c *nft.Chain) {
	if !r.Direct {
		return
	}
	for _, name := range r.uplinks {
		leaving := slices.Concat(nft.OutOn(name), nft.Marked(0))
		for _, transport := range nft.Transports() {
			c.Add(leaving, transport, nft.Not(nft.ToPort(nft.Port(dnsPort))), nft.MarkConnection(directMark))
		}
	}
}

// keepDirect routes the marked connections outside, in both directions. A kill switch ends all but the exempt.
func (r clientRules) keepDirect(c *nft.Chain) {
	c.Add(nft.ConnectionMarked(exemptMark), nft.SetMark(outsideMark), nft.Accept())
	if !r.killSwitch {
		c.Add(nft.ConnectionMarked(directMark), nft.SetMark(outsideMark), nft.Accept())
	}
}

func (r clientRules) directResolvers() []netip.AddrPort {
	if len(r.strandedDNS) == 0 && len(r.directPrograms()) == 0 {
		return nil
	}
	var servers []netip.Addr
	for _, resolver := range r.host.Resolvers(r.subnets, netmon.Link{}) {
		if !resolver.Addr.IsLoopback() { // It may ask through the tunnel.
			servers = append(servers, resolver.Addr)
		}
	}
	if len(servers) == 0 {
		return nil
	}
	return onDNSPort(servers)
}

// onLoopback returns a forwarder's addresses, or none while it has no port.
func onLoopback(port uint16) []netip.AddrPort {
	if port == 0 {
		return nil
	}
	return []netip.AddrPort{netip.AddrPortFrom(netip.AddrFrom4([4]byte{127, 0, 0, 1}), port), netip.AddrPortFrom(netip.IPv6Loopback(), port)}
}

// directDNSChains serve direct programs, and the programs and containers that
// still ask the relay's resolver while it is down.
func (r clientRules) directDNSChains() []*nft.Chain {
	resolvers := r.directResolvers()
	if len(resolvers) == 0 || r.DirectDNSPort == 0 {
		return nil
	}
	ahead := nftables.ChainPriorityRef(*nftables.ChainPriorityNATDest - 1)
	own := nft.NatChain("direct-dns", nftables.ChainHookOutput, ahead)
	shared := nft.NatChain("direct-forwarded-dns", nftables.ChainHookPrerouting, ahead)
	for _, name := range r.unshared() {
		shared.Add(nft.InOn(name), nft.Accept())
	}
	routable := slices.DeleteFunc(resolvers, func(s netip.AddrPort) bool { return s.Addr().Zone() != "" })
	for _, server := range r.strandedDNS {
		redirectQueries(own, toServer(server), onLoopback(r.DirectDNSPort))
		redirectQueries(shared, toServer(server), routable)
	}
	own.Add(nft.To(linkLocal6), nft.Accept()) // It is bound to its link.
	for _, p := range r.directPrograms() {
		redirectQueries(own, p.match(), onLoopback(r.DirectDNSPort))
	}
	if len(r.strandedDNS) == 0 {
		return []*nft.Chain{own}
	}
	return []*nft.Chain{own, shared}
}

// guardDirectDNS lets only redirected queries reach the forwarder, which passes the kill switch.
func (r clientRules) guardDirectDNS(output *nft.Chain) {
	for _, forwarder := range onLoopback(r.DirectDNSPort) {
		for _, transport := range nft.Transports() {
			query := slices.Concat(nft.To(inet.Single(forwarder.Addr())), transport, nft.ToPort(nft.Port(forwarder.Port())))
			output.Add(query, nft.IsRedirected(), nft.Accept())
			output.Add(query, nft.Reject(nft.Prohibited))
		}
	}
}
