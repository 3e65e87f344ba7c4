package hostplan

import (
	"slices"

	"github.com/google/nftables"

	"sprouttunnel/internal/nft"
)

const sharedIPv6Chain = "refuse-shared-ipv6"

// unshared names the interfaces whose neighbours may not use the tunnel. They
// may be a hotel's other guests.
func (r clientRules) unshared() []string {
	return slices.DeleteFunc(slices.Clone(r.uplinks), func(name string) bool { return name == r.share })
}

// openedForReplies names the uplinks that forward only so that shared devices get replies from outside the tunnel.
func (r clientRules) openedForReplies() []string {
	if !r.paused && !r.mayGoDirect || r.share == "" || r.host.ForwardsIPv4 {
		return nil
	}
	return r.unshared()
}

func (r clientRules) refusesSharedIPv6() bool { return r.share != "" && !r.host.ForwardsIPv6 }

// refuseSharedIPv6 makes devices fall back to IPv4 at once. It goes by prefix,
// since nft.RoutedBy can miss the tunnel. With br_netfilter, frames that only cross
// the bridge come here too.
func (r clientRules) refuseSharedIPv6() *nft.Chain {
	c := &nft.Chain{Name: sharedIPv6Chain}
	c.Add(nft.To(multicast6), nft.Return())
	c.Add(nft.To(linkLocal6), nft.Return())
	for _, lan := range r.connected {
		if lan.Interface == r.share && lan.Prefix.Addr().Is6() {
			c.Add(nft.To(lan.Prefix), nft.Return())
		}
	}
	for _, p := range r.prefixes {
		if p.Addr().Is6() {
			c.Refuse(nft.NoRoute, nft.To(p))
		}
	}
	return c
}

// translateShared gives the tunnel's address to what containers and shared
// devices send, since the relay accepts no other, and to redirected queries.
func (r clientRules) translateShared() *nft.Chain {
	c := nft.NatChain("masquerade", nftables.ChainHookPostrouting, nftables.ChainPriorityRef(*nftables.ChainPriorityNATSource+10))
	r.translatePrograms(c)
	if r.share != "" && r.mayGoDirect {
		for _, name := range r.unshared() {
			c.Add(nft.InOn(r.share), nft.OutOn(name), nft.Masquerade())
		}
	}
	c.Add(nft.Not(nft.OutOn(r.tunnel)), nft.Accept())
	for _, p := range r.addresses {
		c.Add(nft.From(p), nft.Accept()) // The relay may have given this client a range.
	}
	for _, name := range r.unshared() {
		c.Add(nft.InOn(name), nft.Accept())
	}
	c.Add(nft.Masquerade())
	return c
}

func (r clientRules) forward() *nft.Chain {
	c := nft.FilterChain("forward", nftables.ChainHookForward)
	// Devices assume 1500 bytes, and many never act on the ICMP that says less.
	c.Add(nft.OutOn(r.tunnel), nft.ClampMSS())
	c.Add(nft.InOn(r.tunnel), nft.ClampMSS())
	c.Add(nft.OutOn(r.tunnel), nft.MarkConnection(insideMark)) // A reload may remove its route.
	// A connection from a pause cannot go on inside the tunnel. For UDP, the kernel starts a new one.
	c.Add(nft.OutOn(r.tunnel), nft.ConnectionMarked(pauseMark), nft.TCP(), nft.Reset())
	for _, name := range r.openedForReplies() {
		inward := slices.Concat(nft.InOn(name), nft.Not(nft.OutOn(name)), nft.IPv4())
		c.Add(inward, nft.Not(nft.IsEstablished()), nft.Drop())
		c.Add(inward, nft.Not(nft.IsMasqueraded()), nft.Drop())
	}
	r.noteDirect(c)
	if r.killSwitch {
		// With br_netfilter, containers' queries to each other pass here too.
		for _, lan := range r.connected {
			if !slices.Contains(r.uplinks, lan.Interface) {
				c.Add(nft.InOn(lan.Interface), nft.OutOn(lan.Interface), nft.To(lan.Prefix), nft.Accept())
			}
		}
		c.Add(nft.Jump(KillSwitchChain))
	}
	return c
}
