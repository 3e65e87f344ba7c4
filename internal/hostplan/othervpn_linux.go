package hostplan

import (
	"net/netip"
	"slices"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"sprouttunnel/internal/inet"
	"sprouttunnel/internal/netmon"
	"sprouttunnel/internal/nft"
)

// nestingRules make a capturing VPN run inside the tunnel. Without them each
// would carry the other's packets. They follow its rule about, because a rule
// added without a priority goes ahead of whichever is first.
func nestingRules(c netmon.Capture, prefixes, subnets []netip.Prefix) (rules []*netlink.Rule) {
	family, priority := c.Family, min(c.Priority, FirstPriority)
	prepend := func(table int) *netlink.Rule {
		priority = max(priority-1, 0)
		rules = slices.Insert(rules, 0, NewRule(family, priority, table))
		return rules[0]
	}
	full := slices.ContainsFunc(prefixes, func(p netip.Prefix) bool { return inet.Family(p.Addr()) == family && inet.IsDefault(p) })
	if full && c.Priority >= rulePriority(0) {
		// It started first, so its rule is behind ours. A copy gives it the traffic.
		theirs := prepend(c.Table)
		theirs.Mark, theirs.Mask, theirs.Invert = c.Mark, c.Mask, c.Mark != 0
		prepend(unix.RT_TABLE_MAIN).SuppressPrefixlen = 0
	}
	for _, subnet := range subnets {
		if inet.Family(subnet.Addr()) == family {
			prepend(RouteTable).Dst = inet.IPNet(subnet.Masked()) // The relay's resolver is there.
		}
	}
	// Our own packets take the main table or nothing.
	prepend(0).Mark = outsideMark
	prepend(unix.RT_TABLE_MAIN).Mark = outsideMark
	return rules
}

// keepNested refuses a capturing VPN's own packets outside the tunnel. One that
// was in use before us may keep to the interface on which it last heard its
// peer.
func (r clientRules) keepNested(output *nft.Chain) []*nft.Chain {
	c, needed := &nft.Chain{Name: "keep-nested"}, false
	for _, route := range r.host.Routes {
		if route.Prefix.Bits() > 0 {
			c.Add(nft.To(route.Prefix), nft.Return())
		}
	}
	for _, p := range r.excluded {
		c.Add(nft.To(p), nft.Return())
	}
	for _, p := range r.prefixes {
		if inet.IsDefault(p) {
			c.Refuse(nft.Prohibited, nft.To(p))
		}
	}
	for _, other := range r.captures {
		for _, name := range r.uplinks {
			if other.Mark != 0 && len(r.nested()) > 0 && !r.paused {
				output.Add(nft.Marked(other.Mark), nft.OutOn(name), nft.Jump(c.Name))
				needed = true
			}
		}
	}
	if !needed {
		return nil
	}
	return []*nft.Chain{c}
}

// firstCaptures returns, for each family, the first capture that leads to another VPN.
func (r clientRules) firstCaptures() (captures []netmon.Capture) {
	for _, c := range r.host.Captures {
		if slices.Contains(r.overlays, c.Interface) && !slices.ContainsFunc(captures, func(earlier netmon.Capture) bool { return earlier.Family == c.Family }) {
			captures = append(captures, c)
		}
	}
	return captures
}
