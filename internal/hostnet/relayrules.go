package hostnet

import (
	"net/netip"
	"slices"

	"github.com/google/nftables"
	"github.com/google/nftables/expr"
	"golang.org/x/sys/unix"
)

const dnsChain = "dns"

// relayRules is everything that decides the relay's nftables table.
type relayRules struct {
	RelayOptions
	device *device
	// upstream6 says that the host has an IPv6 address to send from.
	upstream6 bool
	// closed4 and closed6 name the interfaces that did not forward before we came.
	closed4, closed6 []string
	// ipv6Off says that the administrator has turned IPv6 off for the host.
	ipv6Off bool
	// serverPorts are the UDP ports that had a server when we started.
	serverPorts []uint16
	// uplinkAddresses are those from which clients' packets reach the Internet.
	uplinkAddresses []netip.Addr
	// noSocketLookup says that the kernel lacks nft_socket.
	noSocketLookup bool
}

func (r relayRules) chains() []*chain {
	chains := append([]*chain{r.arriving(), r.forward()}, r.notARouter()...)
	chains = append(chains, probeChains(r.device.name, r.DNSPort != 0)...)
	if r.DNSPort != 0 {
		c := natChain(dnsChain, nftables.ChainHookPrerouting, nftables.ChainPriorityNATDest)
		for _, p := range r.device.addresses {
			for _, transport := range []clause{udp(), tcp()} {
				c.add(inOn(r.device.name), to(single(p.Addr())), transport, toPort(port(dnsPort)),
					redirectTo(netip.AddrPortFrom(p.Addr(), r.DNSPort)))
			}
		}
		chains = append(chains, c)
	}
	if !r.NoNAT {
		chains = append(chains, r.translation()...)
	}
	return chains
}

// arriving runs before routing and NAT, so it covers the relay's own addresses
// and those that it has no route to, as well as what it forwards.
func (r relayRules) arriving() *chain {
	c := filterChain("arriving", nftables.ChainHookPrerouting)
	c.priority = nftables.ChainPriorityMangle
	tunnel := inOn(r.device.name)
	for _, p := range r.device.addresses {
		c.add(to(single(p.Addr())), not(tunnel), not(inOn("lo")), not(isEstablished()), drop())
		c.add(from(p), not(tunnel), not(inOn("lo")), isNew(), routedBackTo(r.device.name), drop()) // Another firewall may trust that source.
	}
	c.add(not(tunnel), accept())
	if !r.AllowLinkLocal {
		for _, p := range providerServices(r.device.addresses) {
			c.refuse(prohibited, to(p))
		}
	}
	// The kernel's own answer is rate-limited, which would leave most
	// connections to time out.
	c.refuse(noRoute, ipv6(), isNew(), routeType(unix.RTN_UNREACHABLE))
	if r.ipv6Off { // The host's servers may have no IPv6 firewall, so clients get only ping and DNS.
		c.add(protocol(unix.IPPROTO_ICMPV6), accept())
		c.add(udp(), toPort(port(dnsPort)), accept())
		c.add(tcp(), toPort(port(dnsPort)), accept())
		c.refuse(prohibited, ipv6(), isNew())
	}
	return c
}

func (r relayRules) forward() *chain {
	c := filterChain("forward", nftables.ChainHookForward)
	in, out := inOn(r.device.name), outOn(r.device.name)
	if !r.AllowClientToClient {
		c.refuse(prohibited, in, out)
	}
	c.add(in, clampMSS())
	c.add(out, clampMSS())
	for _, subnet := range r.device.addresses {
		c.add(not(out), isReply(), to(subnet), drop()) // After a crash, these would take the default route.
	}
	// This SYN is for a server or a published port of the host's, whose port a client holds.
	c.add(out, initialSYN(), isReply(), isMasqueraded(), drop())
	c.add(isEstablished(), accept())
	if !r.NoNAT {
		c.add(in, isInvalid(), drop()) // NAT skips it, so it would leave with the client's address.
	}
	if !r.upstream6 && !r.NoNAT {
		c.refuse(noRoute, in, not(out), ipv6())
	}
	c.add(in, accept())
	c.add(isRedirected(), accept()) // A port that the administrator forwards.
	if !r.NoNAT {
		c.add(out, drop())
	}
	return c
}

// notARouter keeps our turning forwarding on from joining the host's networks to
// each other. It runs after NAT, because a packet that another program's rules
// translate is one that it wants forwarded.
func (r relayRules) notARouter() []*chain {
	if len(r.closed4)+len(r.closed6) == 0 {
		return nil
	}
	c, onward := postrouting("not-a-router", *nftables.ChainPriorityNATSource+1), &chain{name: "closed"}
	c.add(isEstablished(), accept())
	c.add(connectionHas(expr.CtKeySTATUS, statusSourceNAT|statusDestinationNAT), accept())
	// The host's own IPv6 packets may seem to come in where they leave.
	c.add(from(linkLocal6), accept())
	c.add(from(single(netip.IPv6Unspecified())), accept())
	c.add(fromHost(), accept())
	shut := func(family clause, names []string) {
		for _, name := range names {
			c.add(family, inOn(name), jump(onward.name))
			onward.add(family, outOn(name), drop())
		}
	}
	shut(ipv4(), r.closed4)
	shut(ipv6(), r.closed6)
	return []*chain{onward, c}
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
