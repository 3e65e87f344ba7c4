package hostnet

import (
	"net/netip"
	"slices"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"
)

// A capture is another VPN's rule that sends everything to its own interface,
// as wg-quick's does for a full tunnel.
type capture struct {
	rule    netlink.Rule
	overlay string
}

// findCaptures returns the first capture of each family.
func findCaptures(overlays []string) (captures []capture, err error) {
	if len(overlays) == 0 {
		return nil, nil
	}
	rules, err := listRules()
	if err != nil {
		return nil, err
	}
	for _, r := range rules {
		if !isCatchAll(r) || slices.ContainsFunc(captures, func(c capture) bool { return c.rule.Family == r.Family }) {
			continue
		}
		routes, err := listRoutes(r.Table)
		if err != nil {
			return nil, err
		}
		for _, route := range routes {
			if route.Family != r.Family || !isDefault(toPrefix(route.Dst)) {
				continue
			}
			if name := interfaceName(route.LinkIndex); slices.Contains(overlays, name) {
				captures = append(captures, capture{r, name})
				break
			}
		}
	}
	return captures, nil
}

// isCatchAll reports another program's rule that applies to ordinary packets.
func isCatchAll(r netlink.Rule) bool {
	if r.Protocol == routeProtocol || slices.Contains([]int{0, unix.RT_TABLE_MAIN, unix.RT_TABLE_LOCAL}, r.Table) {
		return false
	}
	narrowed := r.Src != nil || r.Dst != nil || r.IifName != "" || r.OifName != "" || r.UIDRange != nil || r.IPProto > 0
	return !narrowed && r.Invert == (r.Mark != 0)
}

// nestingRules make a capturing VPN run inside the tunnel. Without them each
// would carry the other's packets. They follow its rule about, because a rule
// added without a priority goes ahead of whichever is first.
func nestingRules(c capture, prefixes, subnets []netip.Prefix) (rules []*netlink.Rule) {
	family, priority := c.rule.Family, min(c.rule.Priority, firstPriority)
	prepend := func(table int) *netlink.Rule {
		priority = max(priority-1, 0)
		rules = slices.Insert(rules, 0, newRule(family, priority, table))
		return rules[0]
	}
	full := slices.ContainsFunc(prefixes, func(p netip.Prefix) bool { return familyOf(p.Addr()) == family && isDefault(p) })
	if full && c.rule.Priority >= rulePriority(0) {
		// It started first, so its rule is behind ours. A copy gives it the traffic.
		theirs := prepend(c.rule.Table)
		theirs.Mark, theirs.Mask, theirs.Invert = c.rule.Mark, c.rule.Mask, c.rule.Invert
		prepend(unix.RT_TABLE_MAIN).SuppressPrefixlen = 0
	}
	for _, subnet := range subnets {
		if familyOf(subnet.Addr()) == family {
			prepend(routeTable).Dst = toIPNet(subnet.Masked()) // The relay's resolver is there.
		}
	}
	// Our own packets take the main table or nothing.
	prepend(0).Mark = Mark
	prepend(unix.RT_TABLE_MAIN).Mark = Mark
	return rules
}

// announceRoutes makes wireguard-go check the interface to which it sticks. It
// takes a route event with a low sequence number, as ours have, for the answer to
// a query of its own. So we add, under number 0, a route that matches nothing.
func announceRoutes() {
	nowhere := single(netip.IPv4Unspecified())
	request := nl.NewNetlinkRequest(unix.RTM_NEWROUTE, unix.NLM_F_CREATE|unix.NLM_F_ACK)
	request.Seq = 0
	request.AddData(&nl.RtMsg{RtMsg: unix.RtMsg{Family: unix.AF_INET, Dst_len: 32, Table: routeTable, Protocol: routeProtocol, Type: unix.RTN_THROW}})
	request.AddData(nl.NewRtAttr(unix.RTA_DST, nowhere.Addr().AsSlice()))
	// Without it the move takes longer, and ensureRoutes removes a leftover.
	_, _ = request.Execute(unix.NETLINK_ROUTE, 0)
	_ = netlink.RouteDel(new(newRoute(nowhere, unix.RTN_THROW)))
}

// keepNested refuses a capturing VPN's own packets outside the tunnel. One that
// was in use before us may keep to the interface on which it last heard its
// peer.
func (r clientRules) keepNested(output *chain) []*chain {
	c, needed := &chain{name: "keep-nested"}, false
	for _, route := range r.specific {
		c.add(to(route.Prefix), back())
	}
	for _, p := range r.prefixes {
		if isDefault(p) {
			c.refuse(prohibited, to(p))
		}
	}
	for _, other := range r.captures {
		for _, name := range r.uplinks {
			if other.rule.Mark != 0 && len(r.nested()) > 0 && !r.paused {
				output.add(marked(other.rule.Mark), outOn(name), jump(c.name))
				needed = true
			}
		}
	}
	if !needed {
		return nil
	}
	return []*chain{c}
}

// findOverlays names the interfaces of other VPNs. What they carry leaves the
// host again in packets that our rules govern. A TUN device that is the host's
// way out, as with some tethering apps, is not one.
func (n Network) findOverlays(tunnel string, relay netip.Addr) (names []string, err error) {
	uplinks := n.uplinks()
	if len(uplinks) == 0 {
		return nil, nil
	}
	links, err := dump(netlink.LinkList)
	if err != nil {
		return nil, explain("list interfaces", err)
	}
	for _, link := range links {
		name := link.Attrs().Name
		isVPN := link.Attrs().EncapType == "none" && slices.Contains([]string{"wireguard", "tun", "tuntap", "ovpn", "ovpn-dco"}, link.Type())
		leadsToRelay := slices.ContainsFunc(n.Routes, func(r Route) bool { return r.Interface == name && r.Prefix.Contains(relay) })
		if isVPN && name != tunnel && !slices.Contains(uplinks, name) && !leadsToRelay {
			names = append(names, name)
		}
	}
	return names, nil
}
