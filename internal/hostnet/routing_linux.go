package hostnet

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"

	"sprouttunnel/internal/hostplan"
	"sprouttunnel/internal/inet"
	"sprouttunnel/internal/netmon"
	"sprouttunnel/internal/nft"
)

// compareRules returns the rules of want that the kernel lacks, and ours that it should not have.
func compareRules(want []*netlink.Rule) (missing []*netlink.Rule, extra []netlink.Rule, err error) {
	if extra, err = netmon.ListRules(); err != nil {
		return nil, nil, err
	}
	extra = slices.DeleteFunc(extra, func(r netlink.Rule) bool { return r.Protocol != netmon.RouteProtocol })
	for _, w := range want {
		i := slices.IndexFunc(extra, func(r netlink.Rule) bool {
			return r.Family == w.Family && r.Priority == w.Priority && r.Table == w.Table && r.Mark == w.Mark &&
				r.Invert == w.Invert && r.SuppressPrefixlen == w.SuppressPrefixlen && inet.Prefix(r.Dst) == inet.Prefix(w.Dst) &&
				inet.Prefix(r.Src) == inet.Prefix(w.Src) && r.IifName == w.IifName
		})
		if i < 0 {
			missing = append(missing, w)
		} else {
			extra = slices.Delete(extra, i, i+1)
		}
	}
	return missing, extra, nil
}

// ensureRules makes want the only rules of ours.
func ensureRules(want []*netlink.Rule) (changed bool, err error) {
	missing, extra, err := compareRules(want)
	for _, r := range missing {
		if addErr := netlink.RuleAdd(r); addErr != nil && !errors.Is(addErr, unix.EEXIST) {
			err = nft.Explain("add a routing rule", addErr)
		}
	}
	for _, r := range extra {
		if delErr := netlink.RuleDel(&r); delErr != nil && !errors.Is(delErr, unix.ENOENT) {
			err = nft.Explain("delete a routing rule", delErr)
		}
	}
	return len(missing)+len(extra) > 0, err
}

// dropMulticastRoute removes the route that the kernel gives every IPv6
// interface. That of the first to come up gets all multicast, and at boot we are first.
func dropMulticastRoute(d device) {
	// Most often it is already gone.
	_ = netlink.RouteDel(&netlink.Route{Dst: inet.IPNet(netip.MustParsePrefix("ff00::/8")), LinkIndex: d.index, Table: unix.RT_TABLE_LOCAL})
}

// forgetCachedRoutes makes IPv6 sockets look their routes up again. One that
// found a route in the main table while ours was missing would keep it for life,
// since a new route in another table does not invalidate it. A change of rules
// does, so we add and delete one that matches nothing.
func forgetCachedRoutes() {
	rule := hostplan.NewRule(unix.AF_INET6, hostplan.LastPriority, unix.RT_TABLE_MAIN)
	rule.SuppressPrefixlen = 128
	// Without IPv6 there is nothing to forget, and ensureRules removes a leftover.
	_, _ = netlink.RuleAdd(rule), netlink.RuleDel(rule)
}

func inTunnelTables(r netlink.Route) bool { return r.Table < hostplan.FirstLinkTable }
func inLinkTables(r netlink.Route) bool   { return !inTunnelTables(r) }

// compareRoutes returns the routes of want that the kernel lacks, and ours among
// those that within picks whose prefixes are not wanted.
func compareRoutes(want []netlink.Route, within func(netlink.Route) bool) (missing, extra []netlink.Route, err error) {
	have, err := netmon.ListRoutes()
	if err != nil {
		return nil, nil, err
	}
	missing = slices.Clone(want)
	for _, r := range have {
		if r.Protocol != netmon.RouteProtocol || !within(r) {
			continue
		}
		switch i := slices.IndexFunc(missing, func(w netlink.Route) bool { return w.Table == r.Table && inet.Prefix(w.Dst) == inet.Prefix(r.Dst) }); {
		case i < 0:
			extra = append(extra, r)
		case sameNextHop(missing[i], r):
			missing = slices.Delete(missing, i, i+1)
		}
	}
	return missing, extra, nil
}

func sameNextHop(a, b netlink.Route) bool {
	sameVia := a.Via == nil && b.Via == nil || a.Via != nil && b.Via != nil && a.Via.Equal(b.Via)
	return a.Type == b.Type && (a.Type != unix.RTN_UNICAST || a.LinkIndex == b.LinkIndex && a.Gw.Equal(b.Gw) && sameVia)
}

// ensureRoutes makes want the only routes of ours among those that within picks.
func ensureRoutes(want []netlink.Route, within func(netlink.Route) bool) (changed bool, err error) {
	missing, extra, err := compareRoutes(want, within)
	added := false
	for _, r := range missing {
		addErr := netlink.RouteReplace(&r)
		if added = added || addErr == nil; addErr != nil {
			err = nft.Explain(fmt.Sprint("add a route to ", r.Dst, " in table ", r.Table), addErr)
		}
		if addErr != nil && r.Table == hostplan.RouteTable {
			_ = netlink.RouteAdd(new(hostplan.NewRoute(inet.Prefix(r.Dst), unix.RTN_UNREACHABLE))) // Better than a leak.
		}
	}
	for _, r := range extra {
		r.Flags = 0
		if delErr := netlink.RouteDel(&r); delErr != nil && !errors.Is(delErr, unix.ESRCH) {
			err = nft.Explain(fmt.Sprint("delete the route to ", r.Dst), delErr)
		}
	}
	if added {
		forgetCachedRoutes()
	}
	if added || len(extra) > 0 {
		announceRoutes()
	}
	return len(missing)+len(extra) > 0, err
}

// announceRoutes makes wireguard-go check the interface to which it sticks. It
// takes a route event with a low sequence number, as ours have, for the answer to
// a query of its own. So we add, under number 0, a route that matches nothing.
func announceRoutes() {
	nowhere := inet.Single(netip.IPv4Unspecified())
	request := nl.NewNetlinkRequest(unix.RTM_NEWROUTE, unix.NLM_F_CREATE|unix.NLM_F_ACK)
	request.Seq = 0
	request.AddData(&nl.RtMsg{RtMsg: unix.RtMsg{Family: unix.AF_INET, Dst_len: 32, Table: hostplan.RouteTable, Protocol: netmon.RouteProtocol, Type: unix.RTN_THROW}})
	request.AddData(nl.NewRtAttr(unix.RTA_DST, nowhere.Addr().AsSlice()))
	// Without it the move takes longer, and ensureRoutes removes a leftover.
	_, _ = request.Execute(unix.NETLINK_ROUTE, 0)
	_ = netlink.RouteDel(new(hostplan.NewRoute(nowhere, unix.RTN_THROW)))
}
