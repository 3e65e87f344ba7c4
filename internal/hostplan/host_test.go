package hostplan

import (
	"net/netip"
	"reflect"
	"slices"
	"strings"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"sprouttunnel/internal/inet"
	"sprouttunnel/internal/netmon"
	"sprouttunnel/internal/nft"
)

var (
	ip, prefix = netip.MustParseAddr, netip.MustParsePrefix
	web4, web6 = ip("192.0.2.80"), ip("2001:db8:80::80")
	relay4     = ip("198.51.100.2")
)

const tunnelIndex = 100

// newHost takes a line for each interface: its name, an optional kind after a colon,
// addresses with lengths, and the gateways of default routes. The gateway "direct"
// is a default route without one. The metrics rise from line to line.
func newHost(lines ...string) *netmon.Picture {
	host := &netmon.Picture{Tunnel: netmon.Interface{Name: "sprout0", Index: tunnelIndex}}
	for n, line := range lines {
		words := strings.Fields(line)
		name, kind, _ := strings.Cut(words[0], ":")
		i := netmon.Interface{Name: name, Index: n + 2, Kind: kind, Bare: kind == "wireguard", Hardware: []byte{2, 0, 0, 0, 0, byte(n)}}
		for _, word := range words[1:] {
			route := netmon.Route{Prefix: prefix("0.0.0.0/0"), Interface: name, Metric: n}
			if own, err := netip.ParsePrefix(word); err == nil {
				i.Addresses, route.Prefix = append(i.Addresses, own.Addr()), own.Masked()
			} else if word != "direct" {
				route.Gateway = ip(word)
				route.Prefix = netip.PrefixFrom(route.Gateway, 0).Masked()
			}
			host.Routes = append(host.Routes, route)
		}
		host.Interfaces = append(host.Interfaces, i)
	}
	return host
}

func fullTunnel() Client {
	return Client{
		Interface: "sprout0", Addresses: []netip.Prefix{prefix("198.19.64.2/20"), prefix("fd00::2/64")},
		Routes: []netip.Prefix{prefix("0.0.0.0/0"), prefix("::/0")}, DNS: []netip.Addr{ip("198.19.64.1")}, DNSMode: DNSAuto, KillSwitch: true,
	}
}

// A packet is the host's own unless it is forwarded.
type packet struct {
	from, to  netip.Addr
	mark      uint32
	forwarded bool
}

// A plannedHost answers what the kernel would once the plan was set.
type plannedHost struct {
	*Plan
	host *netmon.Picture
}

// way names the interface that policy routing gives a packet, or is "" if it has none.
func (h plannedHost) way(p packet) string {
	rules := append(slices.Clone(h.Rules), NewRule(inet.Family(p.to), 32766, unix.RT_TABLE_MAIN))
	for _, c := range h.host.Captures {
		theirs := NewRule(c.Family, c.Priority, c.Table)
		theirs.Mark, theirs.Invert = c.Mark, true
		rules = append(rules, theirs)
	}
	slices.SortStableFunc(rules, func(a, b *netlink.Rule) int { return a.Priority - b.Priority })
	for _, r := range rules {
		selected := (r.Mark == 0 || r.Mark == p.mark) && (r.IifName == "" || !p.forwarded) &&
			(r.Src == nil || inet.Prefix(r.Src).Contains(p.from)) && (r.Dst == nil || inet.Prefix(r.Dst).Contains(p.to))
		if r.Family != inet.Family(p.to) || selected == r.Invert {
			continue
		}
		if r.Table == 0 {
			return ""
		}
		if way, bits := h.lookUp(r.Table, p.to); bits >= 0 && bits > r.SuppressPrefixlen && way != thrown {
			return way
		}
	}
	return ""
}

// thrown is the way of a route that passes the packet on to the next rule.
const thrown = "throw"

// lookUp returns the longest match in one table, or a length of -1.
func (h plannedHost) lookUp(table int, to netip.Addr) (way string, bits int) {
	bits = -1
	offer := func(in int, p netip.Prefix, name string) {
		if in == table && p.Contains(to) && p.Bits() > bits {
			way, bits = name, p.Bits()
		}
	}
	for _, r := range h.host.Routes {
		offer(unix.RT_TABLE_MAIN, r.Prefix, r.Interface)
	}
	for _, c := range h.host.Captures {
		offer(c.Table, netip.PrefixFrom(to, 0), c.Interface)
	}
	names := map[int]string{tunnelIndex: "sprout0"}
	for _, i := range h.host.Interfaces {
		names[i.Index] = i.Name
	}
	for _, r := range slices.Concat(h.Routes, h.LinkRoutes) {
		name := names[r.LinkIndex]
		if r.Type == unix.RTN_THROW {
			name = thrown
		}
		offer(r.Table, inet.Prefix(r.Dst), name)
	}
	return way, bits
}

// hasRule reports a rule of a chain that begins with the clauses.
func hasRule(chains []*nft.Chain, name string, clauses ...nft.Clause) bool {
	want := slices.Concat(clauses...)
	return slices.ContainsFunc(chains, func(c *nft.Chain) bool {
		return c.Name == name && slices.ContainsFunc(c.Rules, func(rule nft.Clause) bool {
			return len(rule) >= len(want) && reflect.DeepEqual(rule[:len(want)], want)
		})
	})
}
