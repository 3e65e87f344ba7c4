package netmon

import (
	"cmp"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"slices"
	"strings"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"sprouttunnel/internal/inet"
)

// A Query says what a Picture is for.
type Query struct {
	// Tunnel names our own device.
	Tunnel string
	// Destinations are those whose ways the picture must hold.
	Destinations []netip.Addr
	// OriginalResolvConf stands for /etc/resolv.conf while that holds our text.
	OriginalResolvConf []byte
}

// Read looks at the host. After an error the picture holds what could be read.
func Read(q Query) (*Picture, error) {
	p := &Picture{
		Tunnel: Interface{Name: q.Tunnel}, Ways: map[netip.Addr]Way{}, ResolvConfs: readResolvConfs(q.OriginalResolvConf),
		ForwardsIPv4: Sysctl("net/ipv4/ip_forward") == "1", ForwardsIPv6: Sysctl("net/ipv6/conf/all/forwarding") == "1",
		NoIPv6: Sysctl("net/ipv6/conf/all/disable_ipv6") == "", TunnelLacksIPv6: Sysctl("net/ipv6/conf/"+q.Tunnel+"/disable_ipv6") != "0",
	}
	var dir unix.Stat_t
	_ = unix.Stat(ResolvedDir, &dir)
	p.ResolvedUser = dir.Uid
	names, err := p.readInterfaces()
	for _, addr := range slices.Concat(q.Destinations, p.ListedServers()) {
		if way, ok := wayTo(addr); ok {
			way.Interface = names[way.Index]
			p.Ways[addr] = way
		}
	}
	return p, errors.Join(err, p.readRoutes(names))
}

// readInterfaces returns the name of each by its index.
func (p *Picture) readInterfaces() (map[int]string, error) {
	links, linksErr := dump(netlink.LinkList)
	addresses, err := ListAddresses()
	names := map[int]string{}
	for _, link := range links {
		attrs := link.Attrs()
		i := Interface{Name: attrs.Name, Index: attrs.Index, Kind: link.Type(), Bare: attrs.EncapType == "none", Master: attrs.MasterIndex, Hardware: attrs.HardwareAddr}
		for _, a := range addresses {
			if a.LinkIndex == i.Index {
				i.Addresses = append(i.Addresses, inet.Addr(a.IP))
			}
		}
		if names[i.Index] = i.Name; i.Name == p.Tunnel.Name {
			p.Tunnel = i
		} else if attrs.Flags&net.FlagLoopback == 0 {
			p.Interfaces = append(p.Interfaces, i)
		} else {
			p.LoopbackHasIPv6 = i.Has(unix.AF_INET6)
		}
	}
	slices.SortFunc(p.Interfaces, func(a, b Interface) int { return cmp.Compare(a.Index, b.Index) })
	return names, errors.Join(failedToList("interfaces", linksErr), err)
}

func (p *Picture) readRoutes(names map[int]string) error {
	all, routesErr := ListRoutes()
	for _, r := range all {
		if r.Table != unix.RT_TABLE_MAIN || r.Type != unix.RTN_UNICAST || r.Dst == nil {
			continue
		}
		hops := r.MultiPath
		if len(hops) == 0 {
			hops = []*netlink.NexthopInfo{{LinkIndex: r.LinkIndex, Gw: r.Gw, Via: r.Via, Flags: r.Flags}}
		}
		for _, hop := range hops {
			route := Route{
				Prefix: inet.Prefix(r.Dst), Interface: names[hop.LinkIndex], Gateway: inet.Addr(hop.Gw), Metric: r.Priority,
				Down: hop.Flags&(unix.RTNH_F_LINKDOWN|unix.RTNH_F_DEAD) != 0, OnLink: hop.Flags&unix.RTNH_F_ONLINK != 0,
			}
			if via, ok := hop.Via.(*netlink.Via); ok {
				route.Gateway = inet.Addr(via.Addr)
			}
			if _, ok := p.Interface(route.Interface); ok {
				p.Routes = append(p.Routes, route)
			}
		}
	}
	slices.SortStableFunc(p.Routes, func(a, b Route) int { return cmp.Compare(a.Metric, b.Metric) })

	rules, err := ListRules()
	for _, rule := range slices.DeleteFunc(rules, func(r netlink.Rule) bool { return !isCatchAll(r) }) {
		for _, r := range all {
			if r.Table == rule.Table && r.Family == rule.Family && inet.IsDefault(inet.Prefix(r.Dst)) {
				p.Captures = append(p.Captures, Capture{names[r.LinkIndex], rule.Family, rule.Priority, rule.Table, rule.Mark, rule.Mask})
			}
		}
	}
	return errors.Join(routesErr, err)
}

// isCatchAll reports another program's rule that applies to ordinary packets.
func isCatchAll(r netlink.Rule) bool {
	if r.Protocol == RouteProtocol || slices.Contains([]int{0, unix.RT_TABLE_MAIN, unix.RT_TABLE_LOCAL}, r.Table) {
		return false
	}
	narrowed := r.Src != nil || r.Dst != nil || r.IifName != "" || r.OifName != "" || r.UIDRange != nil || r.IPProto > 0
	return !narrowed && r.Invert == (r.Mark != 0)
}

// HasRoute reports whether there is a way to an address outside the tunnel.
func HasRoute(addr netip.Addr) bool {
	_, ok := wayTo(addr)
	return ok
}

func wayTo(addr netip.Addr) (Way, bool) {
	if !addr.IsValid() {
		return Way{}, false
	}
	routes, err := netlink.RouteGetWithOptions(addr.Unmap().AsSlice(), &netlink.RouteGetOptions{Mark: Mark})
	if err != nil || len(routes) == 0 {
		return Way{}, false
	}
	return Way{Index: routes[0].LinkIndex, Source: inet.Addr(routes[0].Src), Gateway: inet.Addr(routes[0].Gw)}, true
}

// ListAddresses returns the usable global addresses of every interface.
func ListAddresses() ([]netlink.Addr, error) {
	addresses, err := dump(func() ([]netlink.Addr, error) { return netlink.AddrList(nil, netlink.FAMILY_ALL) })
	return slices.DeleteFunc(addresses, func(a netlink.Addr) bool {
		return !a.IP.IsGlobalUnicast() || a.Flags&unix.IFA_F_TENTATIVE != 0
	}), failedToList("addresses", err)
}

// ListRoutes returns those of every table.
func ListRoutes() ([]netlink.Route, error) {
	routes, err := dump(func() ([]netlink.Route, error) {
		return netlink.RouteListFiltered(netlink.FAMILY_ALL, &netlink.Route{}, netlink.RT_FILTER_TABLE)
	})
	return routes, failedToList("routes", err)
}

// ListRules returns the routing rules of both families.
func ListRules() ([]netlink.Rule, error) {
	rules, err := dump(func() ([]netlink.Rule, error) { return netlink.RuleList(netlink.FAMILY_ALL) })
	return rules, failedToList("routing rules", err)
}

func failedToList(what string, err error) error {
	if err != nil {
		return fmt.Errorf("list %s: %w", what, err)
	}
	return nil
}

// dump repeats a netlink listing that a concurrent change has interrupted.
func dump[T any](list func() ([]T, error)) (items []T, err error) {
	for range 10 {
		if items, err = list(); !errors.Is(err, netlink.ErrDumpInterrupted) {
			break
		}
	}
	return items, err
}

// Sysctl reads a setting by its path under /proc/sys. One that this kernel lacks is "".
func Sysctl(name string) string {
	value, _ := os.ReadFile("/proc/sys/" + name)
	return strings.TrimSpace(string(value))
}
