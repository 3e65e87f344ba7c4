package hostnet

import (
	"cmp"
	"fmt"
	"net/netip"
	"path"
	"slices"
	"strings"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// A Link is one of the host's ways to the relay.
type Link struct {
	// Name is the interface, or "" while there is no route to the relay.
	Name string
	// Index is the interface's if datagrams must be pinned to it, and zero if
	// the host's routes already send them there.
	Index int
	// IPv4 and IPv6 describe the gateway and addresses of each family, so that a
	// change can be seen. One is empty if the link has no default route in it.
	IPv4, IPv6 string
}

// Way returns IPv4 or IPv6, whichever concerns an address.
func (l Link) Way(to netip.Addr) string {
	if to.Unmap().Is4() {
		return l.IPv4
	}
	return l.IPv6
}

// LinkOptions limit the links that a client uses.
type LinkOptions struct {
	// Max is the most links to use. With one, the host's routes choose it if they can.
	Max int
	// Exclude holds patterns of path.Match for the names of interfaces never to use.
	Exclude []string
}

func (o LinkOptions) excludes(name string) bool {
	return slices.ContainsFunc(o.Exclude, func(pattern string) bool {
		matched, _ := path.Match(pattern, name) // The configuration has checked it.
		return matched
	})
}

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

// The drivers that only VPNs use, and how the names of their other devices begin.
var (
	vpnKinds = []string{"wireguard", "amneziawg", "ovpn", "ovpn-dco", "xfrm", "vti", "vti6"}
	vpnNames = []string{
		"tun", "tap", "utun", "wg", "vpn", "ovpn", "ipsec", "tailscale", "zt", "nebula", "wt", "nordlynx", "nordtun",
		"proton", "mullvad", "cscotun", "gpd", "cloudflare", "sprout",
	}
)

// isVPN tells by the driver where it can. A TUN or TAP device may also be a
// tethering app's or an emulator's, so one without a VPN's name counts as a link
// on a host whose preferred route is such a device.
func (u defaultLink) isVPN(preferred defaultLink) bool {
	if u.kind != "tuntap" {
		return slices.Contains(vpnKinds, u.kind)
	}
	name := strings.ToLower(u.Name)
	return preferred.kind != "tuntap" || slices.ContainsFunc(vpnNames, func(start string) bool { return strings.HasPrefix(name, start) })
}

// chooseLinks returns the links to use, best first. ways names the interface
// by which the host's routes reach each of the relay's addresses that they do.
func chooseLinks(uplinks []defaultLink, ways []string, o LinkOptions) []defaultLink {
	var way string
	if len(ways) > 0 {
		way = ways[0]
	}
	index := func(name string) int {
		return slices.IndexFunc(uplinks, func(u defaultLink) bool { return u.Name == name })
	}
	rank := func(u defaultLink) int {
		if u.Name == way {
			return -1
		}
		return u.metric()
	}
	slices.SortStableFunc(uplinks, func(a, b defaultLink) int { return cmp.Compare(rank(a), rank(b)) })
	usable := slices.DeleteFunc(slices.Clone(uplinks), func(u defaultLink) bool {
		return !u.up || o.excludes(u.Name) || u.isVPN(uplinks[0])
	})
	mayRoute := !slices.ContainsFunc(ways, o.excludes) && !slices.ContainsFunc(uplinks, func(u defaultLink) bool { return way == "" && o.excludes(u.Name) })
	// Only the routes can find a relay that has a route of its own, as on a LAN.
	ownRoute := slices.ContainsFunc(ways, func(name string) bool { return index(name) < 0 })
	alone := len(usable) == 1 && !slices.ContainsFunc(ways, func(name string) bool { return name != usable[0].Name })
	// The routes would move to an excluded interface before we heard of it.
	pin := len(usable) > 0 && !ownRoute && (len(o.Exclude) > 0 || o.Max > 1 && !alone)
	if pin || !mayRoute {
		return usable[:min(len(usable), max(o.Max, 1))]
	}
	routed := defaultLink{Link: Link{Name: way}}
	if i := index(way); i >= 0 {
		routed.IPv4, routed.IPv6 = uplinks[i].IPv4, uplinks[i].IPv6
	}
	return []defaultLink{routed}
}

// findLinks reads the host, and chooses among its links to the relay's addresses.
func findLinks(tunnel string, relay []netip.Addr, o LinkOptions) ([]defaultLink, error) {
	uplinks, err := readUplinks(tunnel)
	if err != nil {
		return nil, err
	}
	var ways []string
	for _, addr := range relay {
		if route, ok := routeTo(addr); ok {
			ways = append(ways, interfaceName(route.LinkIndex))
		}
	}
	return chooseLinks(uplinks, ways, o), nil
}

// LinksTo returns the links that a client with these options may use to reach an address, best first.
func LinksTo(tunnel string, addr netip.Addr, o LinkOptions) ([]Link, error) {
	uplinks, err := findLinks(tunnel, []netip.Addr{addr}, o)
	return slices.DeleteFunc(linksOf(uplinks), func(l Link) bool { return l.Name == "" || l.Index != 0 && l.Way(addr) == "" }), err
}

func readUplinks(tunnel string) (uplinks []defaultLink, err error) {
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

func linksOf(uplinks []defaultLink) []Link {
	links := make([]Link, len(uplinks))
	for i, u := range uplinks {
		links[i] = u.Link
	}
	return links
}

// routed reports the case of one link that the host's routes choose.
func routed(links []Link) bool { return len(links) == 1 && links[0].Index == 0 }

// Links returns the links that lead to the relay's addresses, best first, and
// has the routing rules follow them. PathChanged says when to ask again.
func (c *Client) Links(relay []netip.Addr) ([]Link, error) {
	uplinks, err := findLinks(c.options.Interface, relay, c.options.Links)
	if err != nil {
		return nil, err
	}
	links := linksOf(uplinks)
	c.mu.Lock()
	defer c.mu.Unlock()
	if !slices.Equal(relay, c.relay) {
		c.watcher.poke()
	}
	c.relay, c.links = slices.Clone(relay), links
	return links, nil
}

// noteLinks signals that the links are not those last given out. It follows the
// steps that let their datagrams in. notePath watches a routed link.
func (c *Client) noteLinks() (bool, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if links := linksOf(c.uplinks); len(c.relay) > 0 && !slices.Equal(links, c.links) && (!routed(links) || !routed(c.links)) {
		c.signalChange()
	}
	return false, nil
}
