package netmon

import (
	"cmp"
	"fmt"
	"net/netip"
	"path"
	"slices"
	"strings"
	"syscall"

	"sprouttunnel/internal/inet"
)

// A Link is one of the host's ways out. With the zero Link, the host's routes choose.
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
		return u.metric
	}
	slices.SortStableFunc(uplinks, func(a, b defaultLink) int { return cmp.Compare(rank(a), rank(b)) })
	usable := slices.DeleteFunc(slices.Clone(uplinks), func(u defaultLink) bool {
		return !u.up || o.excludes(u.Name) || u.isVPN(uplinks[0])
	})
	// With no route yet, the first to come could be an excluded interface's.
	routesMayUseExcluded := slices.ContainsFunc(ways, o.excludes) ||
		way == "" && slices.ContainsFunc(uplinks, func(u defaultLink) bool { return o.excludes(u.Name) })
	// Only the routes can find a relay that has a route of its own, as on a LAN.
	ownRoute := slices.ContainsFunc(ways, func(name string) bool { return index(name) < 0 })
	alone := len(usable) == 1 && !slices.ContainsFunc(ways, func(name string) bool { return name != usable[0].Name })
	// The routes would move to an excluded interface before we heard of it.
	pin := len(usable) > 0 && !ownRoute && (len(o.Exclude) > 0 || o.Max > 1 && !alone)
	if pin || routesMayUseExcluded {
		return usable[:min(len(usable), max(o.Max, 1))]
	}
	routed := defaultLink{Link: Link{Name: way}}
	if i := index(way); i >= 0 {
		routed.IPv4, routed.IPv6 = uplinks[i].IPv4, uplinks[i].IPv6
	}
	return []defaultLink{routed}
}

// A defaultLink is an interface with a default route, or a piece of one.
type defaultLink struct {
	Link
	kind string
	// metric is IPv4's if there is one: the two families' defaults differ.
	metric int
	// up is false without a carrier, or with only the halves of a default route that a VPN adds.
	up bool
}

func (p *Picture) describe(i Interface) defaultLink {
	u := defaultLink{Link: Link{Name: i.Name, Index: i.Index}, kind: i.Kind}
	var sources []netip.Addr
	var networks6 []netip.Prefix // Privacy addresses come and go within one.
	for _, a := range i.Addresses {
		if a.Is4() {
			sources = append(sources, a)
		} else {
			networks6 = append(networks6, netip.PrefixFrom(a, 64).Masked())
		}
	}
	slices.SortFunc(networks6, netip.Prefix.Compare)
	if r, ok := p.DefaultRoute(i, syscall.AF_INET6); ok {
		u.IPv6, u.metric, u.up = fmt.Sprint(i.Index, r.Gateway, slices.Compact(networks6)), r.Metric, true
	}
	if r, ok := p.DefaultRoute(i, syscall.AF_INET); ok {
		u.IPv4, u.metric, u.up = fmt.Sprint(i.Index, r.Gateway, sources), r.Metric, true
	}
	return u
}

// Links returns the links to use for some of the picture's destinations, best first.
func (p *Picture) Links(o LinkOptions, destinations ...netip.Addr) (links []Link) {
	var uplinks []defaultLink
	for _, i := range p.Interfaces {
		if slices.ContainsFunc(p.Routes, func(r Route) bool { return r.Interface == i.Name && inet.IsDefault(r.Prefix) }) {
			uplinks = append(uplinks, p.describe(i))
		}
	}
	var ways []string
	for _, addr := range destinations {
		if way, ok := p.Ways[addr]; ok {
			ways = append(ways, way.Interface)
		}
	}
	for _, u := range chooseLinks(uplinks, ways, o) {
		links = append(links, u.Link)
	}
	return links
}

// Link returns the link that is pinned to an interface, or the zero Link if there is none.
func (p *Picture) Link(name string) Link {
	i, _ := p.Interface(name)
	return p.describe(i).Link
}

// Reaches is false for an address in a family that a pinned link lacks.
func (l Link) Reaches(to netip.Addr) bool { return l.Index == 0 || l.Way(to) != "" }
