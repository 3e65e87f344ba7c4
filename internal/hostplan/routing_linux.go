package hostplan

import (
	"net/netip"
	"slices"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"sprouttunnel/internal/inet"
	"sprouttunnel/internal/netmon"
)

const (
	// RouteTable holds the prefixes that go through the tunnel. The netlink
	// library drops suppress_prefixlength from rules for tables above 255.
	RouteTable = 183
	// Our rules sit just ahead of the main table's (32766), so the rules of
	// other programs keep their precedence.
	FirstPriority = 32000
	LastPriority  = FirstPriority + 2*128 + 2
	// formerTable holds State.FormerRoutes.
	formerTable = FirstLinkTable - 1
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
func (r clientRules) tunnelPrefixes(routes []netip.Prefix) (prefixes []netip.Prefix) {
	for _, p := range slices.Concat(routes, r.addresses) {
		prefixes = append(prefixes, p.Masked())
	}
	for _, server := range r.dns {
		if !inet.Contains(prefixes, server) && !inet.Contains(r.excluded, server) && server.IsGlobalUnicast() {
			prefixes = append(prefixes, inet.Single(server))
		}
	}
	return r.tidy(prefixes)
}

// tidy sorts a copy, without repeats or a family that the kernel lacks.
func (r clientRules) tidy(prefixes []netip.Prefix) []netip.Prefix {
	prefixes = slices.DeleteFunc(slices.Clone(prefixes), func(p netip.Prefix) bool { return r.host.NoIPv6 && p.Addr().Is6() })
	slices.SortFunc(prefixes, netip.Prefix.Compare)
	return slices.Compact(prefixes)
}

func (r clientRules) routingRules() (rules []*netlink.Rule) {
	for _, c := range r.captures {
		rules = append(rules, nestingRules(c, r.prefixes, r.addresses)...)
	}
	rules = append(rules, policyRules(r.prefixes)...)
	next := firstOf(rules)
	for _, family := range []int{unix.AF_INET, unix.AF_INET6} {
		ahead := r.linkRules(family)
		if r.paused && slices.ContainsFunc(r.prefixes, func(p netip.Prefix) bool { return inet.Family(p.Addr()) == family }) {
			ahead = append(ahead, r.pauseRules(family)...)
		}
		for i, rule := range ahead {
			rule.Priority = max(next-len(ahead)+i, 0)
		}
		rules = slices.Concat(ahead, rules, r.formerRules(family))
	}
	return rules
}

// firstOf returns the priority ahead of which a rule precedes all of these.
func firstOf(rules []*netlink.Rule) int {
	priority := FirstPriority
	for _, r := range rules {
		priority = min(priority, r.Priority)
	}
	return priority
}

// policyRules make unmarked packets follow the longest match in our table and
// the main one together, with ties going to ours. For each prefix length that we
// use, longest first, they try main's longer routes and then ours of that length.
// Directly connected networks thus stay outside with nothing to keep up to date.
func policyRules(prefixes []netip.Prefix) []*netlink.Rule {
	var rules []*netlink.Rule
	seen := map[[2]int]bool{}
	for _, p := range prefixes {
		family, priority := inet.Family(p.Addr()), rulePriority(p.Bits())
		if seen[[2]int{family, priority}] {
			continue
		}
		seen[[2]int{family, priority}] = true

		longer := NewRule(family, priority, unix.RT_TABLE_MAIN)
		longer.SuppressPrefixlen = p.Bits()
		ours := NewRule(family, priority+1, RouteTable)
		ours.Mark, ours.Invert, ours.SuppressPrefixlen = outsideMark, true, p.Bits()-1
		rules = append(rules, longer, ours)
	}
	return rules
}

func rulePriority(bits int) int { return FirstPriority + 2*(128-bits) }

// NewRule makes one that refuses if table is 0.
func NewRule(family, priority, table int) *netlink.Rule {
	r := netlink.NewRule()
	r.Family, r.Priority, r.Table, r.Protocol = family, priority, table, netmon.RouteProtocol
	if table == 0 {
		r.Type = unix.FR_ACT_UNREACHABLE
	}
	return r
}

// tunnelRoutes sends prefixes to the device. A family in which it has no address
// is refused at once, so that applications fall back and nothing leaks.
func (r clientRules) tunnelRoutes() []netlink.Route {
	prefixes := r.prefixes
	var routes []netlink.Route
	for _, p := range prefixes {
		routes = append(routes, r.routeInto(RouteTable, p))
	}
	for _, p := range r.FormerRoutes {
		if route := r.routeInto(formerTable, p); route.Type == unix.RTN_UNICAST {
			routes = append(routes, route)
		}
	}
	for _, p := range r.tidy(slices.Concat(onLink, r.excluded)) {
		if inet.Contains(prefixes, p.Addr()) && !slices.Contains(prefixes, p) {
			routes = append(routes, NewRoute(p, unix.RTN_THROW))
		}
	}
	return routes
}

// NewRoute makes one of the given RTN_* kind in RouteTable.
func NewRoute(p netip.Prefix, kind int) netlink.Route {
	return netlink.Route{Dst: inet.IPNet(p), Table: RouteTable, Protocol: netmon.RouteProtocol, Type: kind}
}

func (r clientRules) routeInto(table int, p netip.Prefix) netlink.Route {
	route := NewRoute(p, unix.RTN_UNREACHABLE)
	route.Table = table
	if _, ok := inet.Like(r.addresses, p.Addr()); ok {
		route.Type, route.LinkIndex, route.Scope = unix.RTN_UNICAST, r.host.Tunnel.Index, netlink.SCOPE_LINK
	}
	return route
}
