package hostnet

import (
	"slices"

	"github.com/google/nftables"
)

const sharedIPv6Chain = "refuse-shared-ipv6"

// unshared names the interfaces whose neighbours may not use the tunnel. They
// may be a hotel's other guests.
func (r clientRules) unshared() []string {
	return slices.DeleteFunc(slices.Clone(r.uplinks), func(name string) bool { return name == r.share })
}

func (r clientRules) refusesSharedIPv6() bool { return r.share != "" && !r.routesIPv6 }

// refuseSharedIPv6 makes devices fall back to IPv4 at once. It goes by prefix,
// since routedBy can miss the tunnel. With br_netfilter, frames that only cross
// the bridge come here too.
func (r clientRules) refuseSharedIPv6() *chain {
	c := &chain{name: sharedIPv6Chain}
	c.add(to(multicast6), back())
	c.add(to(linkLocal6), back())
	for _, lan := range r.connected {
		if lan.Interface == r.share && lan.Prefix.Addr().Is6() {
			c.add(to(lan.Prefix), back())
		}
	}
	for _, p := range r.prefixes {
		if p.Addr().Is6() {
			c.refuse(noRoute, to(p))
		}
	}
	return c
}

// translateShared gives the tunnel's address to what containers and shared
// devices send, since the relay accepts no other, and to redirected queries.
func (r clientRules) translateShared() *chain {
	c := natChain("masquerade", nftables.ChainHookPostrouting, nftables.ChainPriorityRef(*nftables.ChainPriorityNATSource+10))
	c.add(not(outOn(r.device.name)), accept())
	for _, p := range r.device.addresses {
		c.add(from(p), accept()) // The relay may have given this client a range.
	}
	for _, name := range r.unshared() {
		c.add(inOn(name), accept())
	}
	c.add(masquerade())
	return c
}

func (r clientRules) forward() *chain {
	c := filterChain("forward", nftables.ChainHookForward)
	// Devices assume 1500 bytes, and many never act on the ICMP that says less.
	c.add(outOn(r.device.name), clampMSS())
	c.add(inOn(r.device.name), clampMSS())
	// A connection from a pause cannot go on inside the tunnel. For UDP, the kernel starts a new one.
	c.add(outOn(r.device.name), connectionMarked(pauseMark), tcp(), reset())
	for _, name := range r.openedForPause() {
		c.add(inOn(name), not(outOn(name)), ipv4(), not(connectionMarked(pauseMark)), drop())
	}
	if r.killSwitch {
		// With br_netfilter, containers' queries to each other pass here too.
		for _, lan := range r.connected {
			if !slices.Contains(r.uplinks, lan.Interface) {
				c.add(inOn(lan.Interface), outOn(lan.Interface), to(lan.Prefix), accept())
			}
		}
		c.add(jump(killSwitchChain))
	}
	return c
}
