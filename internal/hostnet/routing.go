package hostnet

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

const (
	// routeTable holds the prefixes that go through the tunnel. The netlink
	// library drops suppress_prefixlength from rules for tables above 255.
	routeTable = 183
	// Our rules sit just ahead of the main table's (32766), so the rules of
	// other programs keep their precedence.
	firstPriority = 32000
	lastPriority  = firstPriority + 2*128 + 2
	// routeProtocol labels our rules and routes; rt_protos does not assign it.
	routeProtocol = 83
)

// onLink are multicast and broadcast, with which programs find the LAN's devices.
var onLink = []netip.Prefix{
	netip.MustParsePrefix("224.0.0.0/4"), netip.MustParsePrefix("255.255.255.255/32"), multicast6,
}

var (
	multicast6 = netip.MustParsePrefix("ff00::/8")
	linkLocal6 = netip.MustParsePrefix("fe80::/10")
)

// tunnelPrefixes lists what a client sends through the tunnel.
func tunnelPrefixes(o ClientOptions, d *device) []netip.Prefix {
	var prefixes []netip.Prefix
	for _, p := range slices.Concat(o.Routes, d.addresses) {
		prefixes = append(prefixes, p.Masked())
	}
	for _, server := range o.DNS {
		if !anyContains(prefixes, server) && server.IsGlobalUnicast() {
			prefixes = append(prefixes, single(server))
		}
	}
	if readSysctl("net/ipv6/conf/all/disable_ipv6") == "" { // The kernel has no IPv6.
		prefixes = slices.DeleteFunc(prefixes, func(p netip.Prefix) bool { return p.Addr().Is6() })
	}
	slices.SortFunc(prefixes, netip.Prefix.Compare)
	return slices.Compact(prefixes)
}

// policyRules make unmarked packets follow the longest match in our table and
// the main one together, with ties going to ours. For each prefix length that we
// use, longest first, they try main's longer routes and then ours of that length.
// Directly connected networks thus stay outside with nothing to keep up to date.
func policyRules(prefixes []netip.Prefix) []*netlink.Rule {
	var rules []*netlink.Rule
	seen := map[[2]int]bool{}
	for _, p := range prefixes {
		family, priority := familyOf(p.Addr()), rulePriority(p.Bits())
		if seen[[2]int{family, priority}] {
			continue
		}
		seen[[2]int{family, priority}] = true

		longer := newRule(family, priority, unix.RT_TABLE_MAIN)
		longer.SuppressPrefixlen = p.Bits()
		ours := newRule(family, priority+1, routeTable)
		ours.Mark, ours.Invert, ours.SuppressPrefixlen = Mark, true, p.Bits()-1
		rules = append(rules, longer, ours)
	}
	return rules
}

func rulePriority(bits int) int { return firstPriority + 2*(128-bits) }

// newRule makes one that refuses if table is 0.
func newRule(family, priority, table int) *netlink.Rule {
	r := netlink.NewRule()
	r.Family, r.Priority, r.Table, r.Protocol = family, priority, table, routeProtocol
	if table == 0 {
		r.Type = unix.FR_ACT_UNREACHABLE
	}
	return r
}

func listRules() ([]netlink.Rule, error) {
	rules, err := dump(func() ([]netlink.Rule, error) { return netlink.RuleList(netlink.FAMILY_ALL) })
	if err != nil {
		return nil, explain("list routing rules", err)
	}
	return rules, nil
}

// compareRules returns the rules of want that the kernel lacks, and ours that it should not have.
func compareRules(want []*netlink.Rule) (missing []*netlink.Rule, extra []netlink.Rule, err error) {
	if extra, err = listRules(); err != nil {
		return nil, nil, err
	}
	extra = slices.DeleteFunc(extra, func(r netlink.Rule) bool { return r.Protocol != routeProtocol })
	for _, w := range want {
		i := slices.IndexFunc(extra, func(r netlink.Rule) bool {
			return r.Family == w.Family && r.Priority == w.Priority && r.Table == w.Table && r.Mark == w.Mark &&
				r.Invert == w.Invert && r.SuppressPrefixlen == w.SuppressPrefixlen && toPrefix(r.Dst) == toPrefix(w.Dst) &&
				toPrefix(r.Src) == toPrefix(w.Src) && r.IifName == w.IifName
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
			err = explain("add a routing rule", addErr)
		}
	}
	for _, r := range extra {
		if delErr := netlink.RuleDel(&r); delErr != nil && !errors.Is(delErr, unix.ENOENT) {
			err = explain("delete a routing rule", delErr)
		}
	}
	return len(missing)+len(extra) > 0, err
}

// tunnelRoutes sends prefixes to the device. A family in which it has no address
// is refused at once, so that applications fall back and nothing leaks.
func tunnelRoutes(prefixes []netip.Prefix, d *device) []netlink.Route {
	var routes []netlink.Route
	for _, p := range prefixes {
		r := newRoute(p, unix.RTN_UNREACHABLE)
		if _, ok := addressLike(d.addresses, p.Addr()); ok {
			r.Type, r.LinkIndex, r.Scope = unix.RTN_UNICAST, d.index, netlink.SCOPE_LINK
		}
		routes = append(routes, r)
	}
	for _, p := range onLink {
		if anyContains(prefixes, p.Addr()) && !slices.Contains(prefixes, p) {
			routes = append(routes, newRoute(p, unix.RTN_THROW))
		}
	}
	return routes
}

func newRoute(p netip.Prefix, kind int) netlink.Route {
	return netlink.Route{Dst: toIPNet(p), Table: routeTable, Protocol: routeProtocol, Type: kind}
}

func listRoutes(table int) ([]netlink.Route, error) {
	routes, err := dump(func() ([]netlink.Route, error) {
		return netlink.RouteListFiltered(netlink.FAMILY_ALL, &netlink.Route{Table: table}, netlink.RT_FILTER_TABLE)
	})
	if err != nil {
		return nil, explain("list routes", err)
	}
	return routes, nil
}

// compareRoutes returns the routes of want that the kernel lacks, and ours to
// prefixes that are not wanted.
func compareRoutes(want []netlink.Route) (missing, extra []netlink.Route, err error) {
	have, err := listRoutes(routeTable)
	if err != nil {
		return nil, nil, err
	}
	missing = slices.Clone(want)
	for _, r := range have {
		i := slices.IndexFunc(missing, func(w netlink.Route) bool { return toPrefix(w.Dst) == toPrefix(r.Dst) })
		switch {
		case r.Protocol != routeProtocol:
		case i < 0:
			extra = append(extra, r)
		case missing[i].Type == r.Type && (missing[i].LinkIndex == r.LinkIndex || r.Type != unix.RTN_UNICAST):
			missing = slices.Delete(missing, i, i+1)
		}
	}
	return missing, extra, nil
}

// ensureRoutes makes want the only routes of ours.
func ensureRoutes(want []netlink.Route) (changed bool, err error) {
	missing, extra, err := compareRoutes(want)
	added := false
	for _, r := range missing {
		addErr := netlink.RouteReplace(&r)
		if added = added || addErr == nil; addErr != nil {
			err = explain(fmt.Sprint("add a route to ", r.Dst), addErr)
			_ = netlink.RouteAdd(new(newRoute(toPrefix(r.Dst), unix.RTN_UNREACHABLE))) // Better than a leak.
		}
	}
	for _, r := range extra {
		r.Flags = 0
		if delErr := netlink.RouteDel(&r); delErr != nil && !errors.Is(delErr, unix.ESRCH) {
			err = explain(fmt.Sprint("delete the route to ", r.Dst), delErr)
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

// dropMulticastRoute removes the route that the kernel gives every IPv6
// interface. That of the first to come up gets all multicast, and at boot we are first.
func dropMulticastRoute(d *device) {
	// Most often it is already gone.
	_ = netlink.RouteDel(&netlink.Route{Dst: toIPNet(netip.MustParsePrefix("ff00::/8")), LinkIndex: d.index, Table: unix.RT_TABLE_LOCAL})
}

// forgetCachedRoutes makes IPv6 sockets look their routes up again. One that
// found a route in the main table while ours was missing would keep it for life,
// since a new route in another table does not invalidate it. A change of rules
// does, so we add and delete one that matches nothing.
func forgetCachedRoutes() {
	rule := newRule(unix.AF_INET6, lastPriority, unix.RT_TABLE_MAIN)
	rule.SuppressPrefixlen = 128
	// Without IPv6 there is nothing to forget, and ensureRules removes a leftover.
	_, _ = netlink.RuleAdd(rule), netlink.RuleDel(rule)
}
