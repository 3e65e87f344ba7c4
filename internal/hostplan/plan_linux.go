// Package hostplan works out what a host should look like: its addresses,
// routes, rules, sysctls, nftables and DNS.
//
// A plan is a pure function of the settings, a picture of the host and the daemon's
// state. Nothing here reads or changes the host, or needs privilege.
package hostplan

import (
	"net/netip"
	"slices"
	"time"

	"github.com/vishvananda/netlink"

	"sprouttunnel/internal/inet"
	"sprouttunnel/internal/netmon"
	"sprouttunnel/internal/nft"
)

// The marks on packets and connections. netmon.DirectMark comes between them.
const (
	// outsideMark is on the tunnel's own packets, and on what else belongs outside it.
	outsideMark = netmon.Mark
	// pauseMark is on the connections that begin in a pause.
	pauseMark = outsideMark + 2
	// serverMark carries the result of a relay's socket lookup across connection tracking, and no further.
	serverMark = outsideMark + 3
	// loopbackMark is on a client's connections to its relay's public address.
	loopbackMark = outsideMark + 4
	// insideMark is on the connections that a client has forwarded into the tunnel.
	insideMark = outsideMark + 5
	// directMark is on the connections that may stay outside the tunnel for as long as there is no kill switch.
	directMark = outsideMark + 6
	// exemptMark is on those that stay outside even then.
	exemptMark = outsideMark + 7
	// firstLinkMark begins the marks that select each link's routing table.
	firstLinkMark = 0x1360
)

// A Client holds the settings that decide a client's host.
type Client struct {
	// Interface names an existing TUN device.
	Interface string
	// Addresses are the client's own, each with the length of the tunnel's subnet.
	Addresses []netip.Prefix
	// Routes go through the tunnel, besides its own subnets.
	Routes []netip.Prefix
	// Excluded stay outside, unless a longer prefix of Routes holds the address.
	Excluded []netip.Prefix
	// DNS lists the resolvers to use. Empty leaves the host's DNS alone.
	DNS     []netip.Addr
	DNSMode DNSMode
	// DNSFallback leaves the host's DNS alone while the relay does not answer.
	DNSFallback bool
	// KillSwitch blocks Routes outside the tunnel, even once the daemon has gone.
	KillSwitch bool
	// DirectWhenDown allows State.Direct, unless there is a kill switch.
	DirectWhenDown bool
	// Share names an interface whose neighbours use the tunnel.
	Share string
}

// A State is what a running client knows besides its settings and the picture.
type State struct {
	// Relay lists the addresses to which the tunnel's datagrams may go, and Endpoint is the one in use.
	Relay    []netip.Addr
	Endpoint netip.Addr
	// RelaySilent holds until the relay has answered, and whenever it stops.
	RelaySilent bool
	// Direct sends new connections and DNS outside, because the relay is down.
	Direct   bool
	Pause    Pause
	Programs []Program
	// FormerRoutes are those that reloads have removed. Their open connections stay in the tunnel.
	FormerRoutes []netip.Prefix
	Ports        ServerPorts
	Resolver     Resolver
	// DirectDNSPort is that of a forwarder to the Plan's DirectResolvers, once one runs.
	DirectDNSPort uint16
	// Stopped asks for the table that a kill switch leaves behind.
	Stopped bool
}

// A Pause sends new connections and DNS outside the tunnel. The zero value is none.
type Pause struct {
	Until time.Time
	// Link names the interface by which they leave. With "", the host's routes choose.
	Link string
}

// ServerPorts tells a server's local port from that of an outbound connection.
type ServerPorts struct {
	// Fixed is everything outside the kernel's range of ephemeral ports.
	Fixed []nft.PortRange
	// Listening are the ephemeral TCP ports that had a server when the client started.
	Listening []nft.PortRange
}

// A Plan is all that a client wants of its host. The zero Plan wants nothing.
type Plan struct {
	Addresses []netip.Prefix
	Rules     []*netlink.Rule
	// Routes lead into the tunnel, and LinkRoutes out by each link.
	Routes, LinkRoutes []netlink.Route
	// Forwarding names the interfaces that must forward IPv4.
	Forwarding []string
	// These are the chains of four nftables tables.
	Table, BridgeTable, ARPTable, PauseTable []*nft.Chain
	PauseUntil                               time.Time
	DNS                                      DNS
	Split                                    Split
	KillSwitch                               bool
	// DirectResolvers are the network's own, while some queries must go to them by a forwarder.
	DirectResolvers []netip.AddrPort
	// NoConnectivityCheck turns off a desktop's check, which the kill switch would fail.
	NoConnectivityCheck bool

	// Prefixes are what goes through the tunnel.
	Prefixes []netip.Prefix
	// Capturing names the other VPNs that take all traffic, and Nested those that run inside the tunnel.
	Capturing, Nested []string
}

// clientRules holds what several parts of a client's plan derive from the same inputs.
type clientRules struct {
	State
	host   *netmon.Picture
	tunnel string
	// subnets are the configured addresses, and addresses those that the device can have.
	subnets, addresses []netip.Prefix
	// prefixes go through the tunnel, and excluded do not.
	prefixes, excluded []netip.Prefix
	// mayGoDirect says that the settings can send shared devices' traffic outside.
	mayGoDirect bool
	// strandedDNS are the servers that only the relay leads to, while it is down.
	strandedDNS        []netip.Addr
	dns                []netip.Addr
	killSwitch, paused bool
	share              string
	// connected networks pass the kill switch.
	connected []netmon.Route
	// uplinks lead to the Internet, and overlays belong to other VPNs.
	uplinks, overlays []string
	links             []linkTable
	captures          []netmon.Capture
	redirection       dnsRedirection
}

// Plan returns what the host should look like.
func (c Client) Plan(host *netmon.Picture, s State) *Plan {
	r := c.derive(host, s)
	p := &Plan{
		Addresses: r.addresses, Rules: r.routingRules(), Routes: r.tunnelRoutes(), LinkRoutes: r.linkRoutes(),
		Table: r.chains(), BridgeTable: r.bridgeChains(), ARPTable: r.arpChains(), Split: r.split(), KillSwitch: r.killSwitch,
		NoConnectivityCheck: r.killSwitch && !r.paused && (len(r.dns) > 0 || slices.ContainsFunc(r.prefixes, inet.IsDefault)),
		Prefixes:            r.prefixes, Nested: r.nested(), DirectResolvers: r.directResolvers(),
	}
	if r.share != "" {
		p.Forwarding = append(r.openedForReplies(), r.share, r.tunnel)
	}
	if r.paused {
		p.PauseTable, p.PauseUntil = r.pauseChains(), s.Pause.Until
	} else if len(r.dns) > 0 {
		p.DNS = DNS{Mode: c.DNSMode, Servers: r.dns, Search: r.searchDomains()}
	}
	for _, other := range r.captures {
		p.Capturing = append(p.Capturing, other.Interface)
	}
	return p
}

func (c Client) derive(host *netmon.Picture, s State) clientRules {
	r := clientRules{
		State: s, host: host, tunnel: c.Interface, subnets: c.Addresses, addresses: UsableAddresses(host, c.Addresses),
		killSwitch: c.KillSwitch, share: c.Share, paused: !s.Pause.Until.IsZero(),
		connected: host.Connected(), uplinks: host.Uplinks(), overlays: host.Overlays(s.Endpoint),
	}
	r.dns = slices.DeleteFunc(slices.Clone(c.DNS), func(server netip.Addr) bool {
		_, usable := inet.Like(r.addresses, server)
		return !usable && inet.Contains(c.Addresses, server)
	})
	if c.DNSFallback && (s.RelaySilent || s.Stopped) {
		r.dns = nil
	}
	r.excluded, r.mayGoDirect = r.tidy(c.Excluded), c.DirectWhenDown || len(c.Excluded) > 0
	r.FormerRoutes = slices.Concat(s.FormerRoutes, r.excluded)
	routes := c.Routes
	if r.Direct = s.Direct && c.DirectWhenDown && !c.KillSwitch; r.Direct {
		r.FormerRoutes = append(r.FormerRoutes, routes...)
		r.strandedDNS = slices.DeleteFunc(slices.Clone(c.DNS), func(server netip.Addr) bool { return !inet.Contains(c.Addresses, server) })
		routes, r.dns = nil, nil
	}
	r.prefixes, r.FormerRoutes = r.tunnelPrefixes(routes), r.tidy(r.FormerRoutes)
	r.links, r.captures = r.linkTables(), r.firstCaptures()
	r.redirection = r.redirectDNS()
	return r
}

// UsableAddresses leaves out IPv6 while it is turned off on the tunnel's device.
func UsableAddresses(host *netmon.Picture, addresses []netip.Prefix) []netip.Prefix {
	return slices.DeleteFunc(slices.Clone(addresses), func(p netip.Prefix) bool { return host.TunnelLacksIPv6 && p.Addr().Is6() })
}
