package hostplan

import (
	"net"
	"net/netip"
	"slices"

	"github.com/google/nftables"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"sprouttunnel/internal/inet"
	"sprouttunnel/internal/nft"
)

// pauseChains mark a pause's packets, for the routing rules and the kill switch.
// Once the gate has closed they mark nothing, and refuse the host's own packets,
// which the routing rules still send outside.
func (r clientRules) pauseChains() []*nft.Chain {
	output := nft.FilterChain("output", nftables.ChainHookOutput)
	output.Priority = nftables.ChainPriorityRef(*nftables.ChainPriorityFilter - 1)
	output.Add(nft.OutOn(r.tunnel), nft.Accept())
	output.Add(nft.OutOn("lo"), nft.Accept())
	for _, p := range r.addresses {
		output.Add(nft.From(inet.Single(p.Addr())), nft.Accept())
	}
	output.Add(nft.GateIsOpen(), nft.Marked(0), nft.SetMark(pauseMark))
	output.Add(nft.GateIsOpen(), nft.Accept())
	output.Add(nft.Jump(KillSwitchChain))

	nat := nft.NatChain("masquerade", nftables.ChainHookPostrouting, nftables.ChainPriorityRef(*nftables.ChainPriorityNATSource+10))
	for _, name := range r.uplinks {
		nat.Add(nft.ConnectionMarked(pauseMark), nft.OutOn(name), nft.Masquerade())
	}
	return slices.Concat(r.blockLeaks(), []*nft.Chain{output, r.markShared(), nat}, r.askPortalsResolver(nat))
}

// markShared picks out the new connections of containers and shared devices.
func (r clientRules) markShared() *nft.Chain {
	c := nft.Prerouting("mark-shared", *nftables.ChainPriorityMangle+1)
	pass := slices.Concat(nft.ConnectionMarked(pauseMark), nft.GateIsOpen(), nft.SetMark(pauseMark))
	c.Add(pass)
	c.Add(nft.IsConfirmed(), nft.Accept())
	c.Add(nft.RouteType(unix.RTN_LOCAL), nft.Accept())
	for _, name := range append(r.unshared(), r.tunnel) {
		c.Add(nft.InOn(name), nft.Accept())
	}
	for _, p := range r.addresses {
		c.Add(nft.To(p), nft.Accept())
	}
	for _, lan := range r.connected {
		c.Add(nft.InOn(lan.Interface), nft.To(lan.Prefix), nft.Accept())
	}
	c.Add(nft.IsNew(), nft.GateIsOpen(), nft.MarkConnection(pauseMark))
	c.Add(pass)
	return c
}

// pauseLink is the link that the pause names, unless it is gone or is the only one.
func (r clientRules) pauseLink() (linkTable, bool) {
	i := slices.IndexFunc(r.links, func(l linkTable) bool { return l.Name == r.Pause.Link })
	if i < 0 {
		return linkTable{}, false
	}
	return r.links[i], true
}

// pauseRules lead the host's own new connections, and those with pauseMark, past
// the tunnel's rules. They have no priority yet.
func (r clientRules) pauseRules(family int) (rules []*netlink.Rule) {
	add := func(table int) *netlink.Rule {
		rules = append(rules, NewRule(family, 0, table))
		return rules[len(rules)-1]
	}
	send := func(table int, to *net.IPNet, suppress int) {
		own, shared := add(table), add(table)
		own.IifName, own.Dst, own.SuppressPrefixlen = "lo", to, suppress
		shared.Mark, shared.Dst, shared.SuppressPrefixlen = pauseMark, to, suppress
	}
	const noSuppression = -1
	for _, p := range r.addresses {
		if inet.Family(p.Addr()) == family {
			add(RouteTable).Dst = inet.IPNet(p.Masked())
			add(RouteTable).Src = inet.IPNet(inet.Single(p.Addr()))
		}
	}
	rules = append(rules, r.formerRules(family)...)
	if l, named := r.pauseLink(); named {
		add(unix.RT_TABLE_MAIN).Mark = outsideMark
		for _, p := range r.networksOf(l.Name) { // Another link may have the same network.
			if inet.Family(p.Addr()) == family {
				send(l.table, inet.IPNet(p), noSuppression)
			}
		}
		send(unix.RT_TABLE_MAIN, nil, 1) // Longer than a VPN's halves of the default route.
		send(l.table, nil, noSuppression)
	} else {
		send(unix.RT_TABLE_MAIN, nil, noSuppression)
	}
	send(0, nil, noSuppression) // A family with no way out fails at once, so that a browser tries the other.
	return rules
}

// askPortalsResolver redirects queries to the resolver of the pause's link, since
// only that knows the portal's name. It adds to nat what that needs.
func (r clientRules) askPortalsResolver(nat *nft.Chain) (chains []*nft.Chain) {
	l, named := r.pauseLink()
	if !named {
		return nil
	}
	var servers []netip.Addr
	for _, resolver := range r.host.Resolvers(r.subnets, r.host.Link(l.Name)) {
		if resolver.Link.Name == l.Name && resolver.Addr.Zone() == "" {
			servers = append(servers, resolver.Addr)
		}
	}
	own := nft.NatChain("redirect-dns", nftables.ChainHookOutput, nftables.ChainPriorityNATDest)
	own.Add(nft.Not(nft.Marked(0)), nft.Accept())
	own.Add(nft.To(linkLocal6), nft.Accept())
	for _, name := range slices.Concat([]string{"lo", r.tunnel}, r.overlays) {
		own.Add(nft.OutOn(name), nft.Accept())
	}
	redirectQueries(own, nft.GateIsOpen(), onDNSPort(servers))
	shared := nft.NatChain("redirect-forwarded-dns", nftables.ChainHookPrerouting, nftables.ChainPriorityRef(*nftables.ChainPriorityNATDest+10))
	redirectQueries(shared, nft.Marked(pauseMark), onDNSPort(servers))
	nat.Add(nft.IsRedirected(), nft.Marked(pauseMark), nft.OutOn(l.Name), nft.Masquerade())
	return []*nft.Chain{own, shared}
}
