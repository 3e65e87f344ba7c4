package hostnet

import (
	"net/netip"
	"slices"

	"github.com/google/nftables"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// clientRules is everything that decides the client's routing rules and nftables table.
type clientRules struct {
	device *device
	// prefixes go through the tunnel.
	prefixes    []netip.Prefix
	dns         []netip.Addr
	redirection dnsRedirection
	killSwitch  bool
	paused      bool
	share       string
	// routesIPv4 and routesIPv6 say that the host forwards that family.
	routesIPv4, routesIPv6 bool
	// connected networks pass the kill switch.
	connected []Route
	// uplinks have a default route, and overlays belong to other VPNs.
	uplinks, overlays []string
	captures          []capture
	// specific are the main table's routes, but for default ones.
	specific []Route
	ports    serverPorts
}

// fitHost derives the rules from the options and the present host. What it
// cannot read stays as it was.
func (r *clientRules) fitHost(o ClientOptions, relay netip.Addr) (Network, error) {
	d := r.device
	d.addresses = usableAddresses(d.name, o.Addresses)
	o.DNS = slices.DeleteFunc(slices.Clone(o.DNS), func(server netip.Addr) bool {
		_, usable := addressLike(d.addresses, server)
		return !usable && anyContains(o.Addresses, server)
	})
	r.dns, r.prefixes = o.DNS, tunnelPrefixes(o, d)
	r.routesIPv4, r.routesIPv6 = readSysctl(forwarding4) == "1", readSysctl(forwarding6) == "1"
	network, err := ReadNetwork(d.name)
	if err != nil {
		return network, err
	}
	r.uplinks, r.connected = network.uplinks(), network.connected()
	r.specific = slices.DeleteFunc(slices.Clone(network.Routes), func(r Route) bool { return r.Prefix.Bits() == 0 })
	overlays, err := network.findOverlays(d.name, relay)
	if err != nil {
		return network, err
	}
	captures, err := findCaptures(overlays)
	if err == nil {
		r.overlays, r.captures = overlays, captures
	}
	return network, err
}

func (r clientRules) routingRules() (rules []*netlink.Rule) {
	for _, c := range r.captures {
		rules = append(rules, nestingRules(c, r.prefixes, r.device.addresses)...)
	}
	rules = append(rules, policyRules(r.prefixes)...)
	if r.paused {
		next := firstOf(rules)
		for _, family := range r.families() {
			rules = append(rules, r.pauseRules(family, next)...)
		}
	}
	return rules
}

// families lists those in which anything goes through the tunnel.
func (r clientRules) families() (families []int) {
	for _, p := range r.prefixes {
		families = append(families, familyOf(p.Addr()))
	}
	return slices.Compact(families)
}

// firstOf returns the priority ahead of which a rule precedes all of these.
func firstOf(rules []*netlink.Rule) int {
	priority := firstPriority
	for _, r := range rules {
		priority = min(priority, r.Priority)
	}
	return priority
}

// nested names the other VPNs whose own packets must go through the tunnel.
func (r clientRules) nested() []string {
	if slices.ContainsFunc(r.prefixes, isDefault) {
		return r.overlays
	}
	return nil
}

// chains lists each chain before those that jump to it.
func (r clientRules) chains() []*chain {
	var chains []*chain
	if r.refusesSharedIPv6() {
		chains = append(chains, r.refuseSharedIPv6())
	}
	chains = append(chains, r.markArriving(), r.markLeaving())
	output := filterChain("output", nftables.ChainHookOutput)
	// In this hook the interface is still the one chosen before any marking.
	output.add(marked(Mark), accept())
	for _, p := range r.device.addresses {
		output.add(outOn(r.device.name), from(single(p.Addr())), accept())
		// A connection made inside the tunnel waits for it, even through a crash.
		output.add(from(single(p.Addr())), not(outOn("lo")), drop())
	}
	chains = append(chains, r.dnsChains(output)...)
	chains = append(chains, r.keepNested(output)...)
	// The relay would drop these. A reset makes a connection that is older than
	// the tunnel start again inside it, where silence would leave it hanging.
	output.refuse(prohibited, outOn(r.device.name))
	if r.killSwitch {
		output.add(jump(killSwitchChain))
		chains = append(chains, r.blockLeaks())
	}
	return append(chains, output, r.forward(), r.translateShared())
}

// markArriving marks what belongs outside the tunnel: answers to our own
// socket, so that a strict reverse-path filter passes them, and connections
// made to this host, so that their replies leave the way they came.
func (r clientRules) markArriving() *chain {
	c := filterChain("mark-arriving", nftables.ChainHookPrerouting)
	c.priority = nftables.ChainPriorityMangle
	c.add(inOn(r.device.name), accept())
	c.add(inOn("lo"), accept())
	for _, p := range r.device.addresses {
		c.add(to(single(p.Addr())), drop()) // Or the LAN could probe connections inside the tunnel.
	}
	c.add(connectionMarked(Mark), setMark(), accept())
	if r.refusesSharedIPv6() {
		c.add(inOn(r.share), ipv6(), not(routeType(unix.RTN_LOCAL)), jump(sharedIPv6Chain))
	}
	c.add(not(routeType(unix.RTN_LOCAL)), accept())
	for _, name := range r.uplinks {
		// Only a socket bound to the interface gets these, as in a connectivity check.
		c.add(inOn(name), isReply(), marked(0), setMark())
	}
	c.add(isReply(), accept())
	for _, other := range r.captures {
		c.add(inOn(other.overlay), accept()) // Its own rule takes the replies back.
	}

	// Connection tracking takes the first packet that it sees for the start, so
	// an older outbound connection can look inbound. Its port gives it away.
	inbound := slices.Concat(markConnection(), setMark(), accept())
	c.add(initialSYN(), inbound)
	for _, ports := range slices.Concat(r.ports.fixed, r.ports.listening) {
		c.add(tcp(), toPort(ports), inbound)
	}
	if !r.killSwitch {
		c.add(not(tcp()), inbound)
		return c
	}
	for _, ports := range r.ports.fixed {
		c.add(udp(), toPort(ports), inbound)
	}
	c.add(not(tcp()), not(udp()), inbound)
	return c
}

// markLeaving marks the local packets that stay outside the tunnel. The kernel
// routes a packet again when this chain changes its mark.
func (r clientRules) markLeaving() *chain {
	c := &chain{name: "mark-leaving", kind: nftables.ChainTypeRoute, hook: nftables.ChainHookOutput, priority: nftables.ChainPriorityMangle}
	c.add(marked(Mark), markConnection())
	c.add(marked(Mark), accept())
	for _, p := range r.device.addresses {
		c.add(from(single(p.Addr())), accept())
	}
	c.add(outOn("lo"), accept())
	c.add(connectionMarked(Mark), setMark(), accept())
	c.add(ipv4(), udp(), fromPort(port(68)), toPort(port(67)), setMark(), accept())   // DHCP
	c.add(ipv6(), udp(), fromPort(port(546)), toPort(port(547)), setMark(), accept()) // DHCPv6

	// What is left of a server's traffic is from before we started, such as the
	// SSH session that started us.
	for _, ports := range slices.Concat(r.ports.fixed, r.ports.listening) {
		c.add(tcp(), fromPort(ports), isReply(), markConnection(), setMark(), accept())
		c.add(not(initialSYN()), fromPort(ports), isNew(), markConnection(), setMark(), accept())
	}
	return c
}
