package hostnet

import (
	"net/netip"
	"slices"

	"github.com/google/nftables"
)

const (
	dnsPort        = 53
	dnsOverTLSPort = 853
	localDNSChain  = "redirect-dns"
)

// A dnsRedirection says which queries nftables takes from the server that they name.
type dnsRedirection struct {
	// all covers every local query, and stale those for these servers.
	all   bool
	stale []netip.Addr
	// forwarderPort, if set, gets local queries in place of the tunnel's servers.
	forwarderPort uint16
	// resolvedUser, if set, is exempt: systemd-resolved splits queries by itself.
	resolvedUser uint32
	// leaveLocal limits the redirection to forwarded queries.
	leaveLocal bool
	// off is set when there is no tunnel to redirect to.
	off bool
}

func queries() []clause {
	return []clause{slices.Concat(udp(), toPort(port(dnsPort))), slices.Concat(tcp(), toPort(port(dnsPort)))}
}

// redirectQueries sends what matches to the first target of its family.
func (c *chain) redirectQueries(match clause, targets []netip.AddrPort) {
	for _, is4 := range []bool{true, false} {
		if i := slices.IndexFunc(targets, func(t netip.AddrPort) bool { return t.Addr().Is4() == is4 }); i >= 0 {
			for _, query := range queries() {
				c.add(sameFamily(targets[i].Addr()), query, match, redirectTo(targets[i]))
			}
		}
	}
}

func toServer(server netip.Addr) clause { return to(single(server.WithZone(""))) }

// dnsChains redirect local and forwarded queries, and add to output what that needs.
func (r clientRules) dnsChains(output *chain) []*chain {
	if len(r.dns) == 0 || r.redirection.off {
		return nil
	}
	chains := []*chain{r.redirectForwarded(), r.guardRedirected()}
	if r.redirection.leaveLocal {
		return chains
	}
	targets := onDNSPort(r.dns)
	if p := r.redirection.forwarderPort; p != 0 {
		targets = []netip.AddrPort{netip.AddrPortFrom(netip.AddrFrom4([4]byte{127, 0, 0, 1}), p), netip.AddrPortFrom(netip.IPv6Loopback(), p)}
	}
	redirect := natChain(localDNSChain, nftables.ChainHookOutput, nftables.ChainPriorityNATDest)
	// A query that could not be redirected fails, so that the next server is asked.
	strays := &chain{name: "refuse-dns"}
	exempt := []clause{marked(Mark), marked(directMark), outOn("lo")}
	if uid := r.redirection.resolvedUser; uid != 0 {
		exempt = append(exempt, ownedBy(uid))
	}
	for _, match := range exempt {
		redirect.add(match, accept())
		strays.add(match, back())
	}
	redirect.add(to(linkLocal6), accept()) // It is bound to its link.
	for _, server := range r.dns {
		if r.redirection.forwarderPort != 0 {
			redirect.redirectQueries(toServer(server), targets)
		}
		redirect.add(toServer(server), accept())
		strays.add(toServer(server), back())
	}
	caught := []clause{nil}
	if !r.redirection.all {
		caught = r.toStaleServers()
	}
	for _, match := range caught {
		redirect.redirectQueries(match, targets)
		strays.refuse(prohibited, match)
	}
	for _, target := range targets {
		output.add(toServer(target.Addr()), isRedirected(), accept())
	}
	for _, query := range queries() {
		output.add(query, jump(strays.name))
	}
	return append(chains, redirect, strays)
}

func (r clientRules) toStaleServers() (matches []clause) {
	for _, server := range r.redirection.stale {
		matches = append(matches, toServer(server))
	}
	return matches
}

// redirectForwarded serves containers and shared devices. They go straight to
// the tunnel's servers, since a host's firewall may keep them from the forwarder.
func (r clientRules) redirectForwarded() *chain {
	// Other programs' redirections, such as a cluster's DNS service, come first.
	c := natChain("redirect-forwarded-dns", nftables.ChainHookPrerouting, nftables.ChainPriorityRef(*nftables.ChainPriorityNATDest+10))
	for _, name := range append(r.unshared(), r.device.name) {
		c.add(inOn(name), accept())
	}
	for _, server := range r.dns {
		c.add(toServer(server), accept())
	}
	caught := r.toStaleServers()
	for _, name := range r.uplinks {
		caught = append(caught, routedBy(name))
	}
	for _, match := range caught {
		c.redirectQueries(match, onDNSPort(r.dns))
	}
	return c
}

// guardRedirected drops queries that, after a crash, have no tunnel to go to.
func (r clientRules) guardRedirected() *chain {
	c := filterChain("redirect-dns-guard", nftables.ChainHookPostrouting)
	c.add(outOn(r.device.name), accept())
	for _, server := range r.dns {
		if anyContains(r.device.addresses, server) {
			for _, query := range queries() {
				c.add(query, toServer(server), not(marked(Mark)), drop())
			}
		}
	}
	return c
}

// blockLookups closes the LAN to DNS, but for a server that the user has named.
func (r clientRules) blockLookups(c *chain) {
	for _, server := range r.dns {
		for _, lan := range r.connected {
			if lan.Prefix.Contains(server) && !anyContains(r.device.addresses, server) {
				c.add(outOn(lan.Interface), toServer(server), accept())
			}
		}
	}
	c.add(udp(), toPort(port(dnsPort)), reject(prohibited))
	c.add(tcp(), toPort(port(dnsPort)), reset())
	c.add(tcp(), toPort(port(dnsOverTLSPort)), reset())
}
