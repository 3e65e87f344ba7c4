package hostnet

import (
	"fmt"
	"net"
	"net/netip"
	"slices"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// A Route is an entry of the main routing table.
type Route struct {
	Prefix    netip.Prefix
	Interface string
	// Gateway is not valid for a directly connected network.
	Gateway netip.Addr
}

// A Network is the host's connectivity apart from the tunnel.
type Network struct {
	Routes []Route
	// Addresses leaves out loopback, link-local and still tentative ones.
	Addresses []netip.Addr
}

// ReadNetwork describes every interface but the named one.
func ReadNetwork(tunnel string) (Network, error) {
	interfaces, err := net.Interfaces()
	if err != nil {
		return Network{}, err
	}
	names := map[int]string{}
	for _, i := range interfaces {
		if i.Name != tunnel && i.Flags&net.FlagLoopback == 0 {
			names[i.Index] = i.Name
		}
	}
	routes, err := listRoutes(unix.RT_TABLE_MAIN)
	if err != nil {
		return Network{}, err
	}
	var n Network
	for _, r := range routes {
		if len(r.MultiPath) > 0 {
			r.LinkIndex, r.Gw = r.MultiPath[0].LinkIndex, r.MultiPath[0].Gw
		}
		if name, ok := names[r.LinkIndex]; ok && r.Type == unix.RTN_UNICAST && r.Dst != nil {
			n.Routes = append(n.Routes, Route{toPrefix(r.Dst), name, toAddr(r.Gw)})
		}
	}
	addresses, err := listAddresses()
	for _, a := range addresses {
		if _, ok := names[a.LinkIndex]; ok {
			n.Addresses = append(n.Addresses, toAddr(a.IP))
		}
	}
	return n, err
}

// listAddresses returns the usable global addresses of every interface.
func listAddresses() ([]netlink.Addr, error) {
	addresses, err := dump(func() ([]netlink.Addr, error) { return netlink.AddrList(nil, netlink.FAMILY_ALL) })
	if err != nil {
		return nil, explain("list addresses", err)
	}
	return slices.DeleteFunc(addresses, func(a netlink.Addr) bool {
		return !a.IP.IsGlobalUnicast() || a.Flags&unix.IFA_F_TENTATIVE != 0
	}), nil
}

// Gateways returns the default routers.
func (n Network) Gateways() (gateways []netip.Addr) {
	for _, r := range n.Routes {
		switch {
		case r.Prefix.Bits() != 0 || !r.Gateway.IsValid():
		case r.Gateway.IsLinkLocalUnicast():
			gateways = append(gateways, r.Gateway.WithZone(r.Interface))
		default:
			gateways = append(gateways, r.Gateway)
		}
	}
	return gateways
}

// connected returns the directly connected networks. One wider than any real
// LAN is left out: a hostile hotspot could claim half the Internet that way.
func (n Network) connected() []Route {
	return slices.DeleteFunc(slices.Clone(n.Routes), func(r Route) bool {
		return r.Gateway.IsValid() || r.Prefix.Bits() < r.Prefix.Addr().BitLen()/4
	})
}

// Overlaps returns a problem for each of the host's networks that shares
// addresses with a tunnel subnet.
func (n Network) Overlaps(subnets []netip.Prefix) (problems []Problem) {
	for _, subnet := range subnets {
		for _, r := range n.Routes {
			// A wide route through a gateway is only a default route in pieces.
			wide := r.Prefix.Bits() < 8
			if !wide && r.Prefix.Overlaps(subnet) {
				problems = append(problems, Problem{
					What: fmt.Sprintf("the tunnel's subnet %s overlaps %s on %s", subnet.Masked(), r.Prefix, r.Interface),
					Fix:  "choose another subnet for the addresses in the relay's file and in each client's",
				})
			}
		}
	}
	return problems
}

// HasRoute reports whether there is a way to an address outside the tunnel.
func HasRoute(addr netip.Addr) bool { return pathTo(addr) != "" }

// pathTo describes how marked packets reach an address, or is "" if they cannot.
func pathTo(addr netip.Addr) string {
	route, ok := routeTo(addr)
	if !ok {
		return ""
	}
	return fmt.Sprint(route.LinkIndex, route.Src, route.Gw)
}

func routeTo(addr netip.Addr) (netlink.Route, bool) {
	if !addr.IsValid() {
		return netlink.Route{}, false
	}
	routes, err := netlink.RouteGetWithOptions(addr.Unmap().AsSlice(), &netlink.RouteGetOptions{Mark: Mark})
	if err != nil || len(routes) == 0 {
		return netlink.Route{}, false
	}
	return routes[0], true
}

// uplinks names the interfaces that have a default route.
func (n Network) uplinks() (names []string) {
	for _, r := range n.Routes {
		if r.Prefix.Bits() == 0 {
			names = append(names, r.Interface)
		}
	}
	slices.Sort(names)
	return slices.Compact(names)
}

// wayTo names the interface by which a program reaches an address, or is "".
func wayTo(addr netip.Addr) string {
	if addr.Zone() != "" {
		return addr.Zone()
	}
	routes, err := netlink.RouteGet(addr.AsSlice())
	if err != nil || len(routes) == 0 {
		return ""
	}
	return interfaceName(routes[0].LinkIndex)
}

func interfaceName(index int) string {
	link, err := netlink.LinkByIndex(index)
	if err != nil {
		return ""
	}
	return link.Attrs().Name
}
