package hostplan

import (
	"net/netip"
	"slices"

	"github.com/google/nftables"
	"golang.org/x/sys/unix"

	"sprouttunnel/internal/inet"
	"sprouttunnel/internal/netmon"
	"sprouttunnel/internal/nft"
)

// RelayDNSChain redirects clients' queries to the forwarder.
const RelayDNSChain = "dns"

// A Relay holds the settings that decide a relay's host. The zero value of each switch is the default.
type Relay struct {
	// Interface names an existing TUN device.
	Interface string
	// Addresses are the relay's own, each with the length of the tunnel's subnet.
	Addresses           []netip.Prefix
	NoNAT               bool
	AllowClientToClient bool
	AllowLinkLocal      bool
	// ListenPort is the tunnel's UDP port, which NAT gives to no client.
	ListenPort uint16
	// DNSPort, if set, receives what clients send to port 53 of Addresses.
	DNSPort uint16
}

// A RelayState is what a running relay knows besides its settings and the picture.
type RelayState struct {
	// Closed4 and Closed6 name the interfaces that did not forward before we came.
	Closed4, Closed6 []string
	// IPv6Off says that the administrator has turned IPv6 off for new interfaces.
	IPv6Off bool
	// UDPServers are the ports that had a server when the relay started.
	UDPServers []uint16
	// NoSocketLookup says that the kernel lacks nft_socket.
	NoSocketLookup bool
	// Public, if valid, is the IPv4 address of a NAT that stands in front of the relay.
	Public netip.Addr
	// LoopbackProbe is the secret content of the datagrams that the relay sends to Public.
	LoopbackProbe [8]byte
}

type relayRules struct {
	Relay
	RelayState
	host *netmon.Picture
	// upstream6 says that the host has an IPv6 address to send from.
	upstream6 bool
}

// Plan returns the relay's nftables table. The picture must hold the ways to inet.Strangers.
func (o Relay) Plan(host *netmon.Picture, s RelayState) []*nft.Chain {
	upstream6 := host.LoopbackHasIPv6 || slices.ContainsFunc(host.Interfaces, func(i netmon.Interface) bool { return i.Has(unix.AF_INET6) })
	return relayRules{o, s, host, upstream6}.chains()
}

// uplinkAddresses are those from which clients' packets reach the Internet.
func (r relayRules) uplinkAddresses() (addresses []netip.Addr) {
	for _, stranger := range inet.Strangers {
		if source := r.host.Ways[stranger].Source; source.IsGlobalUnicast() {
			addresses = append(addresses, source)
		}
	}
	return addresses
}

func (r relayRules) chains() []*nft.Chain {
	chains := append([]*nft.Chain{r.arriving(), r.forward()}, r.notARouter()...)
	chains = append(chains, probeChains(r.Interface, r.DNSPort != 0)...)
	if r.DNSPort != 0 {
		c := nft.NatChain(RelayDNSChain, nftables.ChainHookPrerouting, nftables.ChainPriorityNATDest)
		for _, p := range r.Addresses {
			for _, transport := range []nft.Clause{nft.UDP(), nft.TCP()} {
				c.Add(nft.InOn(r.Interface), nft.To(inet.Single(p.Addr())), transport, nft.ToPort(nft.Port(dnsPort)),
					nft.RedirectTo(netip.AddrPortFrom(p.Addr(), r.DNSPort)))
			}
		}
		chains = append(chains, c)
	}
	if !r.NoNAT {
		chains = append(chains, r.translation()...)
	}
	return append(chains, r.loopback()...)
}

// arriving runs before routing and NAT, so it covers the relay's own addresses
// and those that it has no route to, as well as what it forwards.
func (r relayRules) arriving() *nft.Chain {
	c := nft.FilterChain("arriving", nftables.ChainHookPrerouting)
	c.Priority = nftables.ChainPriorityMangle
	tunnel := nft.InOn(r.Interface)
	for _, p := range r.Addresses {
		c.Add(nft.To(inet.Single(p.Addr())), nft.Not(tunnel), nft.Not(nft.InOn("lo")), nft.Not(nft.IsEstablished()), nft.Drop())
		c.Add(nft.From(p), nft.Not(tunnel), nft.Not(nft.InOn("lo")), nft.IsNew(), nft.RoutedBackTo(r.Interface), nft.Drop()) // Another firewall may trust that source.
	}
	c.Add(nft.Not(tunnel), nft.Accept())
	if !r.AllowLinkLocal {
		for _, p := range providerServices(r.Addresses) {
			c.Refuse(nft.Prohibited, nft.To(p))
		}
	}
	// The kernel's own answer is rate-limited, which would leave most
	// connections to time out.
	c.Refuse(nft.NoRoute, nft.IPv6(), nft.IsNew(), nft.RouteType(unix.RTN_UNREACHABLE))
	if r.IPv6Off && !r.upstream6 { // The host's servers may have no IPv6 firewall, so clients get only ping and DNS.
		c.Add(nft.Protocol(unix.IPPROTO_ICMPV6), nft.Accept())
		c.Add(nft.UDP(), nft.ToPort(nft.Port(dnsPort)), nft.Accept())
		c.Add(nft.TCP(), nft.ToPort(nft.Port(dnsPort)), nft.Accept())
		c.Refuse(nft.Prohibited, nft.IPv6(), nft.IsNew())
	}
	return c
}

func (r relayRules) forward() *nft.Chain {
	c := nft.FilterChain("forward", nftables.ChainHookForward)
	in, out := nft.InOn(r.Interface), nft.OutOn(r.Interface)
	if !r.AllowClientToClient {
		c.Refuse(nft.Prohibited, in, out)
	}
	c.Add(in, nft.ClampMSS())
	c.Add(out, nft.ClampMSS())
	for _, subnet := range r.Addresses {
		c.Add(nft.Not(out), nft.IsReply(), nft.To(subnet), nft.Drop()) // After a crash, these would take the default route.
	}
	// This SYN is for a server or a published port of the host's, whose port a client holds.
	c.Add(out, nft.InitialSYN(), nft.IsReply(), nft.IsMasqueraded(), nft.Drop())
	c.Add(nft.IsEstablished(), nft.Accept())
	if !r.NoNAT {
		c.Add(in, nft.IsInvalid(), nft.Drop()) // NAT skips it, so it would leave with the client's address.
	}
	if !r.upstream6 && !r.NoNAT {
		c.Refuse(nft.NoRoute, in, nft.Not(out), nft.IPv6())
	}
	c.Add(in, nft.Accept())
	c.Add(nft.IsRedirected(), nft.Accept()) // A port that the administrator forwards.
	if !r.NoNAT {
		c.Add(out, nft.Drop())
	}
	return c
}

// notARouter keeps our turning forwarding on from joining the host's networks to
// each other. It runs after NAT, because a packet that another program's rules
// translate is one that it wants forwarded.
func (r relayRules) notARouter() []*nft.Chain {
	if len(r.Closed4)+len(r.Closed6) == 0 {
		return nil
	}
	c, onward := nft.Postrouting("not-a-router", *nftables.ChainPriorityNATSource+1), &nft.Chain{Name: "closed"}
	c.Add(nft.IsEstablished(), nft.Accept())
	c.Add(nft.IsTranslated(), nft.Accept())
	// The host's own IPv6 packets may seem to come in where they leave.
	c.Add(nft.From(linkLocal6), nft.Accept())
	c.Add(nft.From(inet.Single(netip.IPv6Unspecified())), nft.Accept())
	c.Add(nft.FromHost(), nft.Accept())
	shut := func(family nft.Clause, names []string) {
		for _, name := range names {
			c.Add(family, nft.InOn(name), nft.Jump(onward.Name))
			onward.Add(family, nft.OutOn(name), nft.Drop())
		}
	}
	shut(nft.IPv4(), r.Closed4)
	shut(nft.IPv6(), r.Closed6)
	return []*nft.Chain{onward, c}
}

// providerServices lists the link-local ranges, and the other addresses at which
// clouds hand out a machine's credentials. One inside the tunnel's subnets is a client's.
func providerServices(subnets []netip.Prefix) (list []netip.Prefix) {
	for _, text := range []string{
		"169.254.0.0/16", "fe80::/10",
		"fd00:ec2::/64",          // Amazon
		"fd20:ce::254/128",       // Google
		"fd00:c1::a9fe:a9fe/128", // Oracle
		"192.0.0.192/32",         // Oracle
		"100.100.100.200/32",     // Alibaba
		"168.63.129.16/32",       // Azure
		"100.96.0.96/32",         // Volcano Engine
		"fd00:42::42/128",        // Scaleway
		"fd00:a9fe:a9fe::1/128",  // Akamai
	} {
		p := netip.MustParsePrefix(text)
		if !p.Addr().IsLinkLocalUnicast() && slices.ContainsFunc(subnets, p.Overlaps) {
			continue
		}
		list = append(list, p)
		if p.Addr().Is4() { // NAT64's well-known prefix leads there too.
			list = append(list, netip.PrefixFrom(netip.MustParseAddr("64:ff9b::"+p.Addr().String()), 96+p.Bits()))
		}
	}
	return list
}
