package hostnet

import (
	"net/netip"
	"slices"

	"github.com/google/nftables"
	"golang.org/x/sys/unix"
)

// relayRules is everything that decides the relay's nftables table.
type relayRules struct {
	RelayOptions
	device *device
	// upstream6 says that the host has an IPv6 address to send from.
	upstream6 bool
	// closed4 and closed6 name the interfaces that did not forward before we came.
	closed4, closed6 []string
}

func (r relayRules) chains() []*chain {
	chains := []*chain{r.arriving(), r.forward()}
	chains = append(chains, probeChains(r.device.name, r.DNSPort != 0)...)
	if r.DNSPort != 0 {
		c := natChain("dns", nftables.ChainHookPrerouting, nftables.ChainPriorityNATDest)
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

// translation is the NAT. Linux keeps a client's source port even if the tunnel
// listens on it. The client would then get the datagrams of any other client
// whose address it had written to.
func (r relayRules) translation() []*chain {
	leaving := slices.Concat(inOn(r.device.name), not(outOn(r.device.name)))
	fromListenPort := slices.Concat(leaving, udp(), fromPort(port(r.ListenPort)))

	nat := natChain("nat", nftables.ChainHookPostrouting, nftables.ChainPriorityNATSource)
	nat.add(fromListenPort, masqueradeAtRandom())
	nat.add(leaving, masquerade())

	// The kernel may still pick that port. Dropping the first packet undoes the choice.
	guard := filterChain("nat-guard", nftables.ChainHookPostrouting)
	guard.priority = nftables.ChainPriorityRef(*nat.priority + 1)
	guard.add(fromListenPort, isNew(), drop())
	return []*chain{nat, guard}
}

// arriving runs before routing and NAT, so it covers the relay's own addresses
// and those that it has no route to, as well as what it forwards.
func (r relayRules) arriving() *chain {
	c := filterChain("arriving", nftables.ChainHookPrerouting)
	c.priority = nftables.ChainPriorityMangle
	tunnel := inOn(r.device.name)
	for _, p := range r.device.addresses {
		c.add(to(single(p.Addr())), not(tunnel), not(inOn("lo")), not(isEstablished()), drop())
	}
	c.add(not(tunnel), accept())
	if !r.AllowLinkLocal {
		c.refuse(prohibited, to(netip.MustParsePrefix("169.254.0.0/16")))
		c.refuse(prohibited, to(netip.MustParsePrefix("fe80::/10")))
	}
	// The kernel's own answer is rate-limited, which would leave most
	// connections to time out.
	c.refuse(noRoute, ipv6(), isNew(), routeType(unix.RTN_UNREACHABLE))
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
	c.add(out, accept())
	// Forwarding for the tunnel must not make the host a router for its neighbours.
	for _, name := range r.closed4 {
		c.add(ipv4(), inOn(name), drop())
	}
	for _, name := range r.closed6 {
		c.add(ipv6(), inOn(name), drop())
	}
	return c
}
