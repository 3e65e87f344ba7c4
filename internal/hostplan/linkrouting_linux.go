package hostplan

import (
	"net/netip"
	"slices"

	"github.com/google/nftables"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"sprouttunnel/internal/inet"
	"sprouttunnel/internal/netmon"
	"sprouttunnel/internal/nft"
)

// A pinned socket needs no routing rule to send. But a reverse-path filter, the
// kernel's or a firewall's, drops what arrives on a link by which the routes would
// not answer. So each link has a table, and what answers us there gets the mark
// that selects it. Going by the interface, this holds for every destination and
// both families, and for links that have the same address.

const (
	// FirstLinkTable begins the routing tables of the links, one each.
	FirstLinkTable = 18300
	// maxLinkTables keeps the marks within one hexadecimal digit.
	maxLinkTables = 16
)

// A linkTable is one link's routing table, and the mark that selects it.
type linkTable struct {
	netmon.Interface
	table    int
	mark     uint32
	defaults []netmon.Route
}

// linkTables returns none for a host with one link, whose routes suffice.
func (r clientRules) linkTables() (links []linkTable) {
	for _, name := range r.uplinks {
		l := linkTable{table: FirstLinkTable + len(links), mark: firstLinkMark + uint32(len(links))}
		l.Interface, _ = r.host.Interface(name)
		for _, family := range []int{unix.AF_INET, unix.AF_INET6} {
			if route, ok := r.host.DefaultRoute(l.Interface, family); ok {
				l.defaults = append(l.defaults, route)
			}
		}
		if len(l.defaults) > 0 && len(links) < maxLinkTables {
			links = append(links, l)
		}
	}
	// Another way may be preferred though it is no link: a route without a carrier, or a VPN's halves.
	if len(links) == 1 && !slices.ContainsFunc(r.host.Routes, func(route netmon.Route) bool { return inet.IsDefault(route.Prefix) && route.Interface != links[0].Name }) {
		return nil
	}
	return links
}

func (l linkTable) has(family int) bool {
	return slices.ContainsFunc(l.defaults, func(r netmon.Route) bool { return inet.Family(r.Prefix.Addr()) == family })
}

// networksOf returns the networks that are connected to an interface.
func (r clientRules) networksOf(name string) (networks []netip.Prefix) {
	for _, lan := range r.connected {
		if lan.Interface == name && lan.Prefix.Addr().IsGlobalUnicast() && !slices.Contains(networks, lan.Prefix) {
			networks = append(networks, lan.Prefix)
		}
	}
	return networks
}

func (r clientRules) linkRoutes() (routes []netlink.Route) {
	for _, l := range r.links {
		direct := func(p netip.Prefix) netlink.Route {
			return netlink.Route{Dst: inet.IPNet(p), LinkIndex: l.Index, Scope: netlink.SCOPE_LINK, Table: l.table, Protocol: netmon.RouteProtocol, Type: unix.RTN_UNICAST}
		}
		for _, p := range r.networksOf(l.Name) {
			routes = append(routes, direct(p))
		}
		for _, d := range l.defaults {
			route := direct(d.Prefix)
			if d.Gateway.IsValid() {
				route.Scope = netlink.SCOPE_UNIVERSE
			}
			if d.OnLink {
				route.Flags = unix.RTNH_F_ONLINK
			}
			if d.Prefix.Addr().Is4() && d.Gateway.Is6() {
				route.Via = &netlink.Via{AddrFamily: unix.AF_INET6, Addr: d.Gateway.AsSlice()}
			} else {
				route.Gw = d.Gateway.AsSlice()
			}
			routes = append(routes, route)
		}
	}
	return routes
}

// linkRules have no priority yet.
func (r clientRules) linkRules(family int) (rules []*netlink.Rule) {
	for _, l := range r.links {
		if l.has(family) {
			rule := NewRule(family, 0, l.table)
			rule.Mark = l.mark
			rules = append(rules, rule)
		}
	}
	return rules
}

// markLinks marks replies, and the relay's datagrams, which may come after
// connection tracking has forgotten ours. Anything else meets the filter as before.
func (r clientRules) markLinks() []*nft.Chain {
	if len(r.links) == 0 {
		return nil
	}
	c := nft.Prerouting("mark-links", *nftables.ChainPriorityMangle+1)
	c.Add(nft.Not(nft.RouteType(unix.RTN_LOCAL)), nft.Accept())
	c.Add(nft.IsTranslated(), nft.Accept()) // It may be on its way to a container.
	for _, l := range r.links {
		for _, d := range l.defaults {
			family := d.Prefix.Addr()
			c.Add(nft.InOn(l.Name), nft.SameFamily(family), nft.IsReply(), nft.Marked(outsideMark), nft.SetMark(l.mark))
			for _, relay := range slices.Compact(slices.SortedFunc(slices.Values(r.Relay), netip.Addr.Compare)) {
				if relay.Is4() == family.Is4() {
					c.Add(nft.InOn(l.Name), nft.From(inet.Single(relay.WithZone(""))), nft.UDP(), nft.SetMark(l.mark))
				}
			}
		}
	}
	return []*nft.Chain{c}
}

// arpChains mark ARP on the links whose router the routes may seek on another
// link or in the tunnel. A strict rp_filter drops such a router's requests, and it then
// forgets this host within a minute.
func (r clientRules) arpChains() []*nft.Chain {
	const arpInput = 0 // NF_ARP_IN
	c := nft.FilterChain("mark-links", nftables.ChainHookRef(arpInput))
	for _, name := range r.uplinks {
		link, _ := r.host.Interface(name)
		if route, ok := r.host.DefaultRoute(link, unix.AF_INET); !ok || link.Bare || r.isOnlyOn(name, route.Gateway) {
			continue
		}
		mark := uint32(outsideMark)
		if i := slices.IndexFunc(r.links, func(l linkTable) bool { return l.Name == name }); i >= 0 {
			mark = r.links[i].mark
		}
		c.Add(nft.InOn(name), nft.SetMark(mark))
	}
	if len(c.Rules) == 0 {
		return nil
	}
	return []*nft.Chain{c}
}

// isOnlyOn reports an address that one interface alone connects, and that the tunnel does not take.
func (r clientRules) isOnlyOn(name string, addr netip.Addr) (found bool) {
	for _, lan := range r.connected {
		if lan.Prefix.Contains(addr) {
			if lan.Interface != name {
				return false
			}
			found = true
		}
	}
	return found && r.wayTo(addr) == name
}
