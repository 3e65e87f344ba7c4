package hostnet

import (
	"fmt"
	"net/netip"
	"slices"

	"github.com/google/nftables"
	"github.com/vishvananda/netlink"
)

const restartFix = "systemctl restart sprouttunnel, since the daemon has not restored it or is older than the file"

// An Audit compares the host with what a running client should have made of it.
// It asks the kernel and the resolver, not the daemon, and changes nothing.
type Audit struct {
	rules   clientRules
	network Network
}

// NewAudit reads the host. relay is the address in use, if there is one.
func NewAudit(o ClientOptions, relay netip.Addr) (*Audit, error) {
	link, err := netlink.LinkByName(o.Interface)
	if err != nil {
		return nil, fmt.Errorf("find interface %s: %w", o.Interface, err)
	}
	a := &Audit{rules: clientRules{
		device:     &device{name: o.Interface, index: link.Attrs().Index},
		killSwitch: o.KillSwitch, share: o.Share, redirection: dnsRedirection{leaveLocal: true},
	}}
	a.network, err = a.rules.fitHost(o, relay)
	return a, err
}

// Missing lists the addresses, rules, routes and chains that are not as they should be.
func (a *Audit) Missing() (problems []Problem, err error) {
	lacks := func(format string, args ...any) {
		problems = append(problems, Problem{fmt.Sprintf(format, args...), restartFix})
	}
	d := a.rules.device
	if addresses := d.missingAddresses(); len(addresses) > 0 {
		lacks("%s lacks the addresses %v", d.name, addresses)
	}
	rules, _, err := compareRules(a.rules.routingRules())
	if err != nil {
		return nil, err
	}
	if len(rules) > 0 {
		lacks("%d routing rules are missing, the first at priority %d", len(rules), rules[0].Priority)
	}
	routes, _, err := compareRoutes(tunnelRoutes(a.rules.prefixes, d))
	if err != nil {
		return nil, err
	}
	if len(routes) > 0 {
		lacks("table %d lacks %d routes, the first to %s", routeTable, len(routes), routes[0].Dst)
	}
	var damaged []string
	for _, c := range a.rules.chains() {
		// The other chains vary with what the daemon found at its start.
		if n := countRules(c.name); n == 0 || c.name == killSwitchChain && n != len(c.rules) {
			damaged = append(damaged, c.name)
		}
	}
	if len(damaged) > 0 {
		lacks("the nftables chains %v are missing or changed", damaged)
	}
	return problems, nil
}

func countRules(chain string) (n int) {
	_ = withNftables(func(conn *nftables.Conn) error { // A chain that cannot be read has none.
		rules, err := conn.GetRules((&firewall{role: roleClient}).table(), &nftables.Chain{Name: chain})
		n = len(rules)
		return err
	})
	return n
}

// Bypasses asks the kernel for the way to addresses all over the tunnel's
// routes. A leak draws a wide range away. An exception is a narrower route to
// public addresses, which the user may have meant.
func (a *Audit) Bypasses() (leaks, exceptions []Problem) {
	effect := "bypasses the tunnel"
	if a.rules.killSwitch {
		effect = "is blocked by the kill switch"
	}
	var seen []string
	for _, p := range a.rules.prefixes {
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
	for _, r := range a.network.Routes {
		addr := r.Prefix.Addr()
		if r.Gateway.IsValid() && !isDefault(r.Prefix) && isPublic(addr) && anyContains(a.rules.prefixes, addr) && a.outsideWay(addr) == r.Interface {
			exceptions = append(exceptions, Problem{
				fmt.Sprintf("%s is routed by %s, and %s", r.Prefix, r.Interface, effect),
				fmt.Sprintf("unless you meant that, ip route del %s: the network's DHCP server may have pushed it", r.Prefix),
			})
		}
	}
	if share := a.rules.share; share != "" && readSysctl(forwardingOn(share)) != "1" {
		exceptions = append(exceptions, Problem{"share names " + share + ", which is missing or does not forward", "bring it up, or correct the name"})
	}
	return leaks, exceptions
}

// outsideWay is "" for an address that the tunnel carries or the host refuses.
func (a *Audit) outsideWay(addr netip.Addr) string {
	way := wayTo(addr)
	captured := slices.ContainsFunc(a.rules.captures, func(c capture) bool { return c.overlay == way })
	if way == a.rules.device.name || way == "lo" || captured && len(a.rules.nested()) > 0 {
		return ""
	}
	return way
}

// hasOwnRoute reports a route that is meant to win over the tunnel's route to p.
func (a *Audit) hasOwnRoute(addr netip.Addr, p netip.Prefix) bool {
	routes, _ := listRoutes(0) // Of every table. Without them the leak is reported.
	return slices.ContainsFunc(routes, func(r netlink.Route) bool {
		other := toPrefix(r.Dst)
		return r.Table != routeTable && other.Contains(addr) && other.Bits() > p.Bits() && !isDefault(other)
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
			if p.Contains(addr) && isPublic(addr) && (addr.Is4() || first>>5 == 1) { // IPv6 is 2000::/3.
				addresses = append(addresses, addr)
			}
		}
	}
	return addresses
}

// NestedVPN names the interface of a full-tunnel VPN that runs inside ours, or is "".
func (a *Audit) NestedVPN() string {
	if len(a.rules.captures) == 0 || len(a.rules.nested()) == 0 {
		return ""
	}
	return a.rules.captures[0].overlay
}

// DNSLeaks lists the ways in which queries can miss the tunnel's servers.
func (a *Audit) DNSLeaks(mode DNSMode) (problems []Problem) {
	if len(a.rules.dns) == 0 {
		return nil
	}
	for _, server := range SystemResolvers() {
		other := !server.IsLoopback() && !slices.Contains(a.rules.dns, server)
		if other && (mode == DNSFile || countRules(localDNSChain) == 0) {
			problems = append(problems, Problem{fmt.Sprintf("%s names %s, which is not the tunnel's server", resolvConfPath, server), restartFix})
		}
	}
	if mode != DNSResolved {
		return problems
	}
	var links resolvedLinks
	if err := resolved.converse(func(s busService) (err error) { links, err = readResolved(s); return err }); err != nil {
		return append(problems, Problem{"cannot read systemd-resolved's settings: " + err.Error(), "systemctl restart systemd-resolved"})
	}
	if !links[int32(a.rules.device.index)].sendsAllTo(a.rules.dns) {
		problems = append(problems, Problem{"systemd-resolved does not send every query to the servers of " + a.rules.device.name, restartFix})
	}
	for index, link := range links {
		if !link.catchAll || len(link.servers) == 0 || a.rules.killSwitch {
			continue
		}
		name := interfaceName(int(index))
		fix := fmt.Sprintf("resolvectl domain %s '', and remove ~. from that connection's settings", name)
		if index == 0 {
			name, fix = wayTo(link.servers[0]), "remove ~. from Domains in /etc/systemd/resolved.conf"
		}
		if slices.Contains(a.rules.uplinks, name) {
			problems = append(problems, Problem{fmt.Sprintf("systemd-resolved also sends every query to %s, outside the tunnel", link.servers[0]), fix})
		}
	}
	return problems
}
