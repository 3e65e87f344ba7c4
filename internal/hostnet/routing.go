package hostnet

import (
	"errors"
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
		family, priority := familyOf(p.Addr()), firstPriority+2*(128-p.Bits())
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

func newRule(family, priority, table int) *netlink.Rule {
	r := netlink.NewRule()
	r.Family, r.Priority, r.Table, r.Protocol = family, priority, table, routeProtocol
	return r
}

// ensureRules makes want the only rules of ours.
func ensureRules(want []*netlink.Rule) (changed bool, err error) {
	have, err := dump(func() ([]netlink.Rule, error) { return netlink.RuleList(netlink.FAMILY_ALL) })
	if err != nil {
		return false, explain("list routing rules", err)
	}
	have = slices.DeleteFunc(have, func(r netlink.Rule) bool {
		return r.Protocol != routeProtocol || r.Priority < firstPriority || r.Priority > lastPriority
	})
	for _, w := range want {
		i := slices.IndexFunc(have, func(r netlink.Rule) bool { return r.Family == w.Family && r.Priority == w.Priority })
		if i >= 0 {
			have = slices.Delete(have, i, i+1)
			continue
		}
		changed = true
		if err := netlink.RuleAdd(w); err != nil && !errors.Is(err, unix.EEXIST) {
			return changed, explain("add a routing rule", err)
		}
	}
	for _, r := range have {
		changed = true
		if err := netlink.RuleDel(newRule(r.Family, r.Priority, r.Table)); err != nil && !errors.Is(err, unix.ENOENT) {
			return changed, explain("delete a routing rule", err)
		}
	}
	return changed, nil
}

// tunnelRoutes sends prefixes to the device. A family in which it has no address
// is refused at once, so that applications fall back and nothing leaks.
func tunnelRoutes(prefixes []netip.Prefix, d *device) []netlink.Route {
	routes := make([]netlink.Route, len(prefixes))
	for i, p := range prefixes {
		routes[i] = netlink.Route{Dst: toIPNet(p), Table: routeTable, Protocol: routeProtocol, Type: unix.RTN_UNREACHABLE}
		if _, ok := addressLike(d.addresses, p.Addr()); ok {
			routes[i].Type, routes[i].LinkIndex, routes[i].Scope = unix.RTN_UNICAST, d.index, netlink.SCOPE_LINK
		}
	}
	return routes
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

// ensureRoutes makes want the only routes of ours.
func ensureRoutes(want []netlink.Route) (changed bool, err error) {
	have, err := listRoutes(routeTable)
	if err != nil {
		return false, err
	}
	have = slices.DeleteFunc(have, func(r netlink.Route) bool { return r.Protocol != routeProtocol })
	missing := make(map[netip.Prefix]netlink.Route, len(want))
	for _, r := range want {
		missing[toPrefix(r.Dst)] = r
	}
	for _, r := range have {
		w, ok := missing[toPrefix(r.Dst)]
		if ok && w.Type == r.Type && (w.LinkIndex == r.LinkIndex || w.Type == unix.RTN_UNREACHABLE) {
			delete(missing, toPrefix(r.Dst))
			continue
		}
		changed, r.Flags = true, 0
		if err := netlink.RouteDel(&r); err != nil && !errors.Is(err, unix.ESRCH) {
			return changed, explain("delete the route to "+r.Dst.String(), err)
		}
	}
	for p, r := range missing {
		changed = true
		if err := netlink.RouteReplace(&r); err != nil {
			return changed, explain("add a route to "+p.String(), err)
		}
	}
	if len(missing) > 0 {
		forgetCachedRoutes()
	}
	return changed, nil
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
