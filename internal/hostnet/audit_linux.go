package hostnet

import (
	"fmt"
	"net/netip"
	"slices"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"sprouttunnel/internal/hostplan"
	"sprouttunnel/internal/inet"
	"sprouttunnel/internal/netmon"
	"sprouttunnel/internal/nft"
)

const restartFix = "systemctl reload sprouttunnel if the file has changed; otherwise restart it, since the daemon has not restored this"

// maxNamed bounds the refused destinations in one finding.
const maxNamed = 5

// An Audit compares the host with the plan that a running client should have set.
// It asks the kernel and the resolver, not the daemon, and changes nothing.
type Audit struct {
	options hostplan.Client
	host    *netmon.Picture
	plan    *hostplan.Plan
	table   nft.Table
}

// NewAudit reads the host. s is what the daemon has told of its state.
func NewAudit(o hostplan.Client, s hostplan.State) (*Audit, error) {
	host, err := Look(o.Interface)
	if err != nil {
		return nil, err
	}
	if host.Tunnel.Index == 0 {
		return nil, fmt.Errorf("there is no interface %s", o.Interface)
	}
	return &Audit{o, host, o.Plan(host, s), roleClient.table()}, nil
}

// Missing lists the addresses, rules, routes and chains that differ from the plan.
func (a *Audit) Missing() (problems []Problem, err error) {
	lacks := func(format string, args ...any) {
		problems = append(problems, Problem{fmt.Sprintf(format, args...), restartFix})
	}
	d := device{name: a.options.Interface, index: a.host.Tunnel.Index, addresses: a.plan.Addresses}
	if addresses := d.missingAddresses(); len(addresses) > 0 {
		lacks("%s lacks the addresses %v", d.name, addresses)
	}
	rules, _, err := compareRules(a.plan.Rules)
	if err != nil {
		return nil, err
	}
	if len(rules) > 0 {
		lacks("%d routing rules are missing, the first at priority %d", len(rules), rules[0].Priority)
	}
	routes, extra, err := compareRoutes(slices.Concat(a.plan.Routes, a.plan.LinkRoutes), func(netlink.Route) bool { return true })
	if err != nil {
		return nil, err
	}
	if len(routes) > 0 {
		lacks("table %d lacks %d routes, the first to %s", routes[0].Table, len(routes), routes[0].Dst)
	}
	if i := slices.IndexFunc(extra, func(r netlink.Route) bool { return r.Table == hostplan.RouteTable && r.Type != unix.RTN_THROW }); i >= 0 {
		lacks("%s goes through the tunnel, though the file does not ask for it", extra[i].Dst)
	}
	var damaged []string
	for _, c := range a.plan.Table {
		// The rules of the other chains vary with what the daemon has found.
		if n := len(a.table.Rules(c.Name)); !slices.Contains(hostplan.DependentChains, c.Name) && (n == 0 || c.Name == hostplan.KillSwitchChain && n != len(c.Rules)) {
			damaged = append(damaged, c.Name)
		}
	}
	if len(damaged) > 0 {
		lacks("the nftables chains %v are missing or changed", damaged)
	}
	if !a.options.KillSwitch && len(a.table.Rules(hostplan.KillSwitchChain)) > 0 {
		lacks("the kill switch is on, though the file does not ask for it")
	}
	return problems, nil
}

// Refused names what our own rules have lately refused, or keep from its own network.
func (a *Audit) Refused() (problems []Problem) {
	for _, r := range []struct {
		reason    hostplan.Refusal
		what, fix string
	}{
		{hostplan.Leak, "the kill switch refused traffic to %v that would have left outside the tunnel",
			"if that is meant to go directly, put it in `exclude_routes`, or set kill_switch = false"},
		{hostplan.WrongSource, "the tunnel's rules refused traffic to %v from another address than the tunnel's",
			"connect again if the connection is older than the tunnel; otherwise stop binding that program to an address"},
	} {
		var destinations []netip.Addr
		for _, set := range r.reason.Sets() {
			for _, element := range a.table.Elements(set) {
				destinations = append(destinations, inet.Addr(element.Key))
			}
		}
		if slices.SortFunc(destinations, netip.Addr.Compare); len(destinations) > 0 {
			problems = append(problems, Problem{"in the last minute " + fmt.Sprintf(r.what, destinations[:min(len(destinations), maxNamed)]), r.fix})
		}
	}
	for _, lan := range a.host.Connected() {
		if slices.Contains(a.options.Routes, lan.Prefix) {
			problems = append(problems, Problem{
				fmt.Sprintf("`routes` sends %s through the tunnel, so that network on %s cannot be reached", lan.Prefix, lan.Interface),
				"nothing, if you mean the network behind the relay; otherwise take it out of `routes`",
			})
		}
	}
	return problems
}

// outsideWay is "" for an address that the tunnel carries or the host refuses.
func (a *Audit) outsideWay(addr netip.Addr) string {
	way := WayTo(addr)
	if way == a.options.Interface || way == "lo" || slices.Contains(a.plan.Capturing, way) && len(a.plan.Nested) > 0 {
		return ""
	}
	return way
}

// NestedVPN names the interface of a full-tunnel VPN that runs inside ours, or is "".
func (a *Audit) NestedVPN() string {
	if len(a.plan.Capturing) == 0 || len(a.plan.Nested) == 0 {
		return ""
	}
	return a.plan.Capturing[0]
}

// Bypasses asks the kernel for the way to addresses all over the tunnel's
// routes. A leak draws a wide range away. An exception is a narrower route to
// public addresses, which the user may have meant.
func (a *Audit) Bypasses() (leaks, exceptions []Problem) {
	effect := "bypasses the tunnel"
	if a.options.KillSwitch {
		effect = "is blocked by the kill switch"
	}
	var seen []string
	for _, p := range a.plan.Prefixes {
		for _, addr := range spread(p) {
			if way := a.outsideWay(addr); way != "" && !slices.Contains(seen, way) && !a.hasOwnRoute(addr, p) {
				seen = append(seen, way)
				leaks = append(leaks, Problem{
					fmt.Sprintf("traffic to %s and the like is routed by %s, and %s", addr, way, effect),
					fmt.Sprintf("find the rule or route with `ip rule` and `ip route get %s`, and remove it or stop the VPN that made it", addr),
				})
			}
		}
	}
	for _, r := range a.host.Routes {
		addr := r.Prefix.Addr()
		blocked := a.options.KillSwitch && !slices.Contains(a.plan.Nested, r.Interface)
		if r.Gateway.IsValid() && !inet.IsDefault(r.Prefix) && (inet.IsPublic(addr) || blocked) && inet.Contains(a.plan.Prefixes, addr) && !inet.Contains(a.options.Excluded, addr) && a.outsideWay(addr) == r.Interface {
			exceptions = append(exceptions, Problem{
				fmt.Sprintf("%s is routed by %s, and %s", r.Prefix, r.Interface, effect),
				fmt.Sprintf("unless you meant that, ip route del %s: the network's DHCP server may have pushed it", r.Prefix),
			})
		}
	}
	if share := a.options.Share; share != "" && netmon.Sysctl(forwardingOn(share)) != "1" {
		exceptions = append(exceptions, Problem{"share names " + share + ", which is missing or does not forward", "bring it up, or correct the name"})
	}
	return leaks, exceptions
}

// hasOwnRoute reports a route that is meant to win over the tunnel's route to p.
func (a *Audit) hasOwnRoute(addr netip.Addr, p netip.Prefix) bool {
	routes, _ := netmon.ListRoutes() // Without them the leak is reported.
	return slices.ContainsFunc(routes, func(r netlink.Route) bool {
		other := inet.Prefix(r.Dst)
		return (r.Table != hostplan.RouteTable || r.Type == unix.RTN_THROW) && other.Contains(addr) && other.Bits() > p.Bits() && !inet.IsDefault(other)
	})
}

// spread returns an address of a prefix, and for a wide one a public address
// under each first byte.
func spread(p netip.Prefix) (addresses []netip.Addr) {
	if p.Bits() >= 8 {
		if next := p.Addr().Next(); p.Contains(next) {
			return []netip.Addr{next}
		}
		return []netip.Addr{p.Addr()}
	}
	for first := byte(1); first < 224; first++ {
		for _, addr := range []netip.Addr{netip.AddrFrom4([4]byte{first, 1, 1, 1}), netip.AddrFrom16([16]byte{first, 1, 1, 15: 1})} {
			if p.Contains(addr) && inet.IsPublic(addr) && (addr.Is4() || first>>5 == 1) { // IPv6 is 2000::/3.
				addresses = append(addresses, addr)
			}
		}
	}
	return addresses
}

// DNSLeaks lists the ways in which queries can miss the tunnel's servers.
func (a *Audit) DNSLeaks(mode hostplan.DNSMode) (problems []Problem) {
	if len(a.plan.DNS.Servers) == 0 {
		return nil
	}
	for _, server := range netmon.SystemResolvers() {
		other := !server.IsLoopback() && !slices.Contains(a.plan.DNS.Servers, server)
		if other && (mode == hostplan.DNSFile || len(a.table.Rules(hostplan.LocalDNSChain)) == 0) {
			problems = append(problems, Problem{fmt.Sprintf("%s names %s, which is not the tunnel's server", netmon.ResolvConfPath, server), restartFix})
		}
	}
	if mode != hostplan.DNSResolved {
		return problems
	}
	var links resolvedLinks
	if err := resolved.converse(func(s busService) (err error) { links, err = readResolved(s); return err }); err != nil {
		return append(problems, Problem{"cannot read systemd-resolved's settings: " + err.Error(), "systemctl restart systemd-resolved"})
	}
	if !links[int32(a.host.Tunnel.Index)].sendsAllTo(a.plan.DNS.Servers) {
		problems = append(problems, Problem{"systemd-resolved does not send every query to the servers of " + a.options.Interface, restartFix})
	}
	for index, link := range links {
		if !link.catchAll || len(link.servers) == 0 || a.options.KillSwitch {
			continue
		}
		name := interfaceName(int(index))
		fix := fmt.Sprintf("resolvectl domain %s '', and remove ~. from that connection's settings", name)
		if index == 0 {
			name, fix = WayTo(link.servers[0]), "remove ~. from Domains in /etc/systemd/resolved.conf"
		}
		if slices.Contains(a.host.Uplinks(), name) {
			problems = append(problems, Problem{fmt.Sprintf("systemd-resolved also sends every query to %s, outside the tunnel", link.servers[0]), fix})
		}
	}
	return problems
}

// WayTo names the interface by which a program reaches an address, or is "".
func WayTo(addr netip.Addr) string {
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
