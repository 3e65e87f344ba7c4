package hostnet

import (
	"errors"
	"net/netip"
	"slices"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// firstLinkTable begins the routing tables of the links, one each.
const firstLinkTable = 18300

// linkRouting is the rules and routes that name each pinned link as the way from
// its own addresses to the relay. Sending needs none of them, but a strict
// rp_filter drops what arrives on a link that the routes would not answer by.
// IPv6 has no such filter.
type linkRouting struct {
	rules  []*netlink.Rule
	routes []netlink.Route
}

// routeLinks puts its rules just ahead of the given ones.
func routeLinks(chosen []defaultLink, relay []netip.Addr, others []*netlink.Rule) (lr linkRouting) {
	priority := firstOf(others)
	relay = slices.DeleteFunc(slices.Clone(relay), netip.Addr.Is6)
	slices.SortFunc(relay, netip.Addr.Compare)
	relay = slices.Compact(relay)
	for i, u := range chosen {
		if u.Index == 0 || u.IPv4 == "" || len(relay) == 0 {
			continue
		}
		table := firstLinkTable + i
		lr.routes = append(lr.routes, netlink.Route{
			Dst: u.route.Dst, Gw: u.route.Gw, Via: u.route.Via, LinkIndex: u.Index, Scope: u.route.Scope,
			Flags: u.route.Flags & unix.RTNH_F_ONLINK, Table: table, Protocol: routeProtocol,
		})
		for _, source := range u.sources {
			for _, addr := range relay {
				rule := newRule(unix.AF_INET, max(priority-1, 0), table)
				rule.Mark, rule.Src, rule.Dst = Mark, toIPNet(single(source)), toIPNet(single(addr))
				lr.rules = append(lr.rules, rule)
			}
		}
	}
	return lr
}

// ensureLinkRoutes makes want the only routes in the links' tables.
func ensureLinkRoutes(want []netlink.Route) error {
	have, err := dump(func() ([]netlink.Route, error) {
		return netlink.RouteListFiltered(unix.AF_INET, &netlink.Route{Protocol: routeProtocol}, netlink.RT_FILTER_TABLE|netlink.RT_FILTER_PROTOCOL)
	})
	if err != nil {
		return explain("list routes", err)
	}
	for _, r := range have {
		if r.Table < firstLinkTable || slices.ContainsFunc(want, func(w netlink.Route) bool { return w.Table == r.Table }) {
			continue
		}
		r.Flags = 0
		if delErr := netlink.RouteDel(&r); delErr != nil && !errors.Is(delErr, unix.ESRCH) {
			err = explain("delete a link's route", delErr)
		}
	}
	for _, w := range want {
		same := func(r netlink.Route) bool {
			return r.Table == w.Table && r.LinkIndex == w.LinkIndex && r.Gw.Equal(w.Gw)
		}
		if slices.ContainsFunc(have, same) {
			continue
		}
		if addErr := netlink.RouteReplace(&w); addErr != nil {
			err = minorError{explain("add a route for "+interfaceName(w.LinkIndex), addErr)}
		}
	}
	return err
}

// PortalProbes are documentation addresses (RFC 5737, RFC 3849), for which only a captive portal answers.
var PortalProbes = []netip.Addr{netip.MustParseAddr("203.0.113.113"), netip.MustParseAddr("2001:db8:113::113")}
