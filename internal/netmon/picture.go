// Package netmon reads the host's network into one Picture, and says when to read it again.
//
// Everything that needs the host's links or resolvers derives them from a Picture,
// so that all parts agree. A Picture never changes, and goroutines may share one.
package netmon

import (
	"net/netip"
	"slices"

	"sprouttunnel/internal/inet"
)

const (
	// Mark is on the packets that stay outside the tunnel. It leaves alone the bits
	// that Kubernetes and Tailscale test.
	Mark = 0x1354
	// DirectMark exempts a DNS query from redirection, and leaves its route alone.
	DirectMark = Mark + 1
	// RouteProtocol labels our routes and rules. rt_protos does not assign it.
	RouteProtocol = 83
)

// A Picture is the host's network at one moment, apart from what the tunnel adds.
type Picture struct {
	// Tunnel has no index while the device does not exist.
	Tunnel Interface
	// Interfaces are the others but loopback, in order of index.
	Interfaces []Interface
	// Routes are the main table's, one for each next hop, the lowest metric first.
	Routes []Route
	// Captures are in the order in which the kernel tries them.
	Captures []Capture
	// Ways holds, for the destinations asked about and the DNS servers, how the
	// kernel routes a packet with Mark. One without a route is absent.
	Ways map[netip.Addr]Way
	// ResolvConfs are the files of local resolvers and managers, and last
	// /etc/resolv.conf as it would be without us.
	ResolvConfs [][]byte
	// ResolvedUser owns systemd-resolved's sockets. It is 0 if that is root or unknown.
	ResolvedUser uint32

	ForwardsIPv4, ForwardsIPv6 bool
	// LoopbackHasIPv6 reports a global address there, as routers have.
	LoopbackHasIPv6 bool
	// NoIPv6 says that the kernel lacks it, and TunnelLacksIPv6 that the device does.
	NoIPv6, TunnelLacksIPv6 bool
}

// An Interface is a network device.
type Interface struct {
	Name  string
	Index int
	// Kind is the driver's, as `ip -d link` shows it.
	Kind string
	// Bare says that it carries IP packets with no link layer.
	Bare bool
	// Master is the index of its bridge, if it has one.
	Master   int
	Hardware []byte
	// Addresses leaves out link-local and still tentative ones.
	Addresses []netip.Addr
}

// A Route is one next hop of a routing entry.
type Route struct {
	Prefix    netip.Prefix
	Interface string
	// Gateway is not valid for a directly connected network. It may be of the other family.
	Gateway netip.Addr
	Metric  int
	// Down says that the interface has no carrier, and OnLink that the gateway needs no route.
	Down, OnLink bool
}

// A Capture is another program's rule that sends everything to an interface, as
// wg-quick's does for a full tunnel.
type Capture struct {
	Interface               string
	Family, Priority, Table int
	// A packet with Mark, under Mask, is exempt. Mark may be zero.
	Mark uint32
	Mask *uint32
}

// A Way is the kernel's route to one address.
type Way struct {
	Interface       string
	Index           int
	Source, Gateway netip.Addr
}

// Interface finds one by name.
func (p *Picture) Interface(name string) (Interface, bool) {
	i := slices.IndexFunc(p.Interfaces, func(i Interface) bool { return i.Name == name })
	if i < 0 {
		return Interface{}, false
	}
	return p.Interfaces[i], true
}

// Has reports an address of the family.
func (i Interface) Has(family int) bool {
	return slices.ContainsFunc(i.Addresses, func(a netip.Addr) bool { return inet.Family(a) == family })
}

// mayBeVPN is true of a tethering app's device too.
func (i Interface) mayBeVPN() bool {
	return i.Bare && slices.Contains([]string{"wireguard", "tun", "tuntap", "ovpn", "ovpn-dco"}, i.Kind)
}

// Uplinks names the interfaces that lead to the Internet, in order of index. The
// halves of a default route count too, except on a VPN's device.
func (p *Picture) Uplinks() (names []string) {
	for _, i := range p.Interfaces {
		if slices.ContainsFunc(p.Routes, func(r Route) bool {
			return r.Interface == i.Name && (r.Prefix.Bits() == 0 || inet.IsDefault(r.Prefix) && r.Gateway.IsValid() && i.Kind != "tuntap" && !i.mayBeVPN())
		}) {
			names = append(names, i.Name)
		}
	}
	return names
}

// PreferredUplink names the one with the best working default route, or is "".
func (p *Picture) PreferredUplink() string {
	uplinks, best := p.Uplinks(), Route{}
	for _, r := range p.Routes {
		if inet.IsDefault(r.Prefix) && !r.Down && slices.Contains(uplinks, r.Interface) && (best.Interface == "" || r.Metric < best.Metric) {
			best = r
		}
	}
	return best.Interface
}

// DefaultRoute returns an interface's best working one in a family.
func (p *Picture) DefaultRoute(i Interface, family int) (Route, bool) {
	for _, r := range p.Routes {
		if r.Interface == i.Name && r.Prefix.Bits() == 0 && inet.Family(r.Prefix.Addr()) == family && !r.Down && i.Has(family) {
			return r, true
		}
	}
	return Route{}, false
}

// Gateways returns the default routers of an interface, or of all for "".
func (p *Picture) Gateways(name string) (gateways []netip.Addr) {
	for _, r := range p.Routes {
		switch {
		case r.Prefix.Bits() != 0 || !r.Gateway.IsValid() || name != "" && r.Interface != name:
		case r.Gateway.IsLinkLocalUnicast():
			gateways = append(gateways, r.Gateway.WithZone(r.Interface))
		default:
			gateways = append(gateways, r.Gateway)
		}
	}
	return gateways
}

// Connected returns the directly connected networks. One wider than any real
// LAN is left out: a hostile hotspot could claim half the Internet that way.
func (p *Picture) Connected() []Route {
	return slices.DeleteFunc(slices.Clone(p.Routes), func(r Route) bool {
		return r.Gateway.IsValid() || r.Prefix.Bits() < r.Prefix.Addr().BitLen()/4
	})
}

// Overlays names the interfaces of other VPNs. What they carry leaves the host
// again in packets that our rules govern. A TUN device that is the host's way
// out, or its way to the relay, is not one.
func (p *Picture) Overlays(relay netip.Addr) (names []string) {
	uplinks := p.Uplinks()
	for _, i := range p.Interfaces {
		leadsToRelay := slices.ContainsFunc(p.Routes, func(r Route) bool { return r.Interface == i.Name && r.Prefix.Contains(relay) })
		if i.mayBeVPN() && len(uplinks) > 0 && !slices.Contains(uplinks, i.Name) && !leadsToRelay {
			names = append(names, i.Name)
		}
	}
	return names
}
