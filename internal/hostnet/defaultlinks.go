package hostnet

import (
	"cmp"
	"fmt"
	"net/netip"
	"slices"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// A defaultLink is an interface with a default route.
type defaultLink struct {
	Link
	// kind is the driver's, as `ip -d link` shows it.
	kind string
	// ipv4Metric and ipv6Metric are those of the best default routes.
	ipv4Metric, ipv6Metric int
	// up is false without a carrier, or with only the halves of a default route that a VPN adds.
	up bool
	// route and sources are IPv4's, for linkRouting.
	route   netlink.Route
	sources []netip.Addr
}

// metric is IPv4's if there is one: the two families' defaults differ.
func (u defaultLink) metric() int {
	if u.IPv4 != "" {
		return u.ipv4Metric
	}
	return u.ipv6Metric
}

func readDefaultLinks(tunnel string) (uplinks []defaultLink, err error) {
	routes, err := listRoutes(unix.RT_TABLE_MAIN)
	if err != nil {
		return nil, err
	}
	routes = defaultRoutes(routes)
	addresses, err := listAddresses()
	if err != nil {
		return nil, err
	}
	devices, err := dump(netlink.LinkList)
	if err != nil {
		return nil, explain("list interfaces", err)
	}
	for _, device := range devices {
		u := defaultLink{Link: Link{Name: device.Attrs().Name, Index: device.Attrs().Index}, kind: device.Type()}
		own := slices.DeleteFunc(slices.Clone(routes), func(r netlink.Route) bool { return r.LinkIndex != u.Index })
		if len(own) > 0 && u.Name != tunnel {
			u.describe(own, addresses)
			uplinks = append(uplinks, u)
		}
	}
	return uplinks, nil
}

// defaultRoutes picks out the default routes and their pieces, one for each next hop, best first.
func defaultRoutes(all []netlink.Route) (routes []netlink.Route) {
	for _, r := range all {
		if r.Type != unix.RTN_UNICAST || !isDefault(toPrefix(r.Dst)) {
			continue
		}
		if len(r.MultiPath) == 0 {
			routes = append(routes, r)
		}
		for _, hop := range r.MultiPath {
			r.LinkIndex, r.Gw, r.Via, r.Flags = hop.LinkIndex, hop.Gw, hop.Via, hop.Flags
			routes = append(routes, r)
		}
	}
	slices.SortStableFunc(routes, func(a, b netlink.Route) int { return cmp.Compare(a.Priority, b.Priority) })
	return routes
}

// describe takes the interface's routes, best first, and the host's addresses.
func (u *defaultLink) describe(routes []netlink.Route, addresses []netlink.Addr) {
	var networks6 []netip.Prefix // Privacy addresses come and go within one.
	for _, a := range addresses {
		switch addr := toAddr(a.IP); {
		case a.LinkIndex != u.Index:
		case addr.Is4():
			u.sources = append(u.sources, addr)
		default:
			networks6 = append(networks6, netip.PrefixFrom(addr, 64).Masked())
		}
	}
	slices.SortFunc(networks6, netip.Prefix.Compare)
	for _, r := range routes {
		switch {
		case toPrefix(r.Dst).Bits() > 0 || r.Flags&(unix.RTNH_F_LINKDOWN|unix.RTNH_F_DEAD) != 0:
		case r.Family == unix.AF_INET && u.IPv4 == "" && len(u.sources) > 0:
			u.IPv4, u.ipv4Metric, u.route = fmt.Sprint(u.Index, r.Gw, r.Via, u.sources), r.Priority, r
		case r.Family == unix.AF_INET6 && u.IPv6 == "" && len(networks6) > 0:
			u.IPv6, u.ipv6Metric = fmt.Sprint(u.Index, r.Gw, slices.Compact(networks6)), r.Priority
		}
	}
	u.up = u.IPv4 != "" || u.IPv6 != ""
}
