package hostplan

import (
	"net/netip"
	"slices"

	"github.com/google/nftables"

	"sprouttunnel/internal/inet"
	"sprouttunnel/internal/netmon"
	"sprouttunnel/internal/nft"
)

const (
	dnsPort        = 53
	dnsOverTLSPort = 853
	// LocalDNSChain redirects the queries of the host's own programs.
	LocalDNSChain = "redirect-dns"
)

// A dnsRedirection says which queries nftables takes from the server that they name.
type dnsRedirection struct {
	// all covers every local query, and stale those for these servers.
	all   bool
	stale []netip.Addr
	// splits says that search domains need the forwarder to keep their servers.
	splits bool
	// forwarderPort, if set, gets local queries in place of the tunnel's servers.
	forwarderPort uint16
	// resolvedUser, if set, is exempt: systemd-resolved splits queries by itself.
	resolvedUser uint32
	// leaveLocal limits the redirection to forwarded queries.
	leaveLocal bool
	// off is set when there is no tunnel to redirect to.
	off bool
}

func queries() []nft.Clause {
	return []nft.Clause{slices.Concat(nft.UDP(), nft.ToPort(nft.Port(dnsPort))), slices.Concat(nft.TCP(), nft.ToPort(nft.Port(dnsPort)))}
}

// redirectQueries sends what matches to the first target of its family.
func redirectQueries(c *nft.Chain, match nft.Clause, targets []netip.AddrPort) {
	for _, is4 := range []bool{true, false} {
		if i := slices.IndexFunc(targets, func(t netip.AddrPort) bool { return t.Addr().Is4() == is4 }); i >= 0 {
			for _, query := range queries() {
				c.Add(nft.SameFamily(targets[i].Addr()), query, match, nft.RedirectTo(targets[i]))
			}
		}
	}
}

func toServer(server netip.Addr) nft.Clause { return nft.To(inet.Single(server.WithZone(""))) }

// dnsChains redirect local and forwarded queries, and add to output what that needs.
func (r clientRules) dnsChains(output *nft.Chain) []*nft.Chain {
	if len(r.dns) == 0 || r.redirection.off {
		return nil
	}
	chains := []*nft.Chain{r.redirectForwarded(), r.guardRedirected()}
	if r.redirection.leaveLocal {
		return chains
	}
	targets := onDNSPort(r.dns)
	if p := r.redirection.forwarderPort; p != 0 {
		targets = onLoopback(p)
	}
	redirect := nft.NatChain(LocalDNSChain, nftables.ChainHookOutput, nftables.ChainPriorityNATDest)
	// A query that could not be redirected fails, so that the next server is asked.
	strays := &nft.Chain{Name: "refuse-dns"}
	exempt := []nft.Clause{nft.Marked(outsideMark), nft.Marked(netmon.DirectMark), nft.OutOn("lo")}
	if uid := r.redirection.resolvedUser; uid != 0 {
		exempt = append(exempt, nft.OwnedBy(uid))
	}
	for _, match := range exempt {
		redirect.Add(match, nft.Accept())
		strays.Add(match, nft.Return())
	}
	redirect.Add(nft.To(linkLocal6), nft.Accept()) // It is bound to its link.
	for _, server := range r.dns {
		if r.redirection.forwarderPort != 0 {
			redirectQueries(redirect, toServer(server), targets)
		}
		redirect.Add(toServer(server), nft.Accept())
		strays.Add(toServer(server), nft.Return())
	}
	caught := []nft.Clause{nil}
	if !r.redirection.all {
		caught = r.toStaleServers()
	}
	for _, match := range caught {
		redirectQueries(redirect, match, targets)
		strays.Refuse(nft.Prohibited, match)
	}
	for _, target := range targets {
		output.Add(toServer(target.Addr()), nft.IsRedirected(), nft.Accept())
	}
	for _, query := range queries() {
		output.Add(query, nft.Jump(strays.Name))
	}
	return append(chains, redirect, strays)
}

func (r clientRules) toStaleServers() (matches []nft.Clause) {
	for _, server := range r.redirection.stale {
		matches = append(matches, toServer(server))
	}
	return matches
}

// redirectForwarded serves containers and shared devices. They go straight to
// the tunnel's servers, since a host's firewall may keep them from the forwarder.
func (r clientRules) redirectForwarded() *nft.Chain {
	// Other programs' redirections, such as a cluster's DNS service, come first.
	c := nft.NatChain("redirect-forwarded-dns", nftables.ChainHookPrerouting, nftables.ChainPriorityRef(*nftables.ChainPriorityNATDest+10))
	for _, name := range append(r.unshared(), r.tunnel) {
		c.Add(nft.InOn(name), nft.Accept())
	}
	for _, server := range r.dns {
		c.Add(toServer(server), nft.Accept())
	}
	caught := r.toStaleServers()
	for _, name := range r.uplinks {
		caught = append(caught, nft.RoutedBy(name))
	}
	for _, match := range caught {
		redirectQueries(c, match, onDNSPort(r.dns))
	}
	return c
}

// refuseForwardedStrays fails the queries of a socket that was opened in a pause or before the
// tunnel, since only a connection's first packet can be redirected. Another program's redirection stands.
func (r clientRules) refuseForwardedStrays(forward *nft.Chain) []*nft.Chain {
	if len(r.dns) == 0 || r.redirection.off {
		return nil
	}
	strays := &nft.Chain{Name: "refuse-forwarded-dns"}
	for _, name := range append(r.unshared(), r.tunnel) {
		strays.Add(nft.InOn(name), nft.Return())
	}
	for _, server := range r.dns {
		strays.Add(toServer(server), nft.Return())
	}
	strays.Add(nft.IsRedirected(), nft.Not(nft.ConnectionMarked(pauseMark)), nft.Return())
	for _, name := range r.uplinks {
		strays.Refuse(nft.Prohibited, nft.OutOn(name))
	}
	for _, query := range queries() {
		forward.Add(query, nft.Jump(strays.Name))
	}
	return []*nft.Chain{strays}
}

// guardRedirected drops queries that, after a crash, have no tunnel to go to.
func (r clientRules) guardRedirected() *nft.Chain {
	c := nft.FilterChain("redirect-dns-guard", nftables.ChainHookPostrouting)
	c.Add(nft.OutOn(r.tunnel), nft.Accept())
	for _, server := range r.dns {
		if inet.Contains(r.addresses, server) {
			for _, query := range queries() {
				c.Add(query, toServer(server), nft.Not(nft.Marked(outsideMark)), nft.Drop())
			}
		}
	}
	return c
}

// blockLookups closes the LAN to DNS, but for a server that the user has named.
func (r clientRules) blockLookups(c *nft.Chain) {
	for _, server := range r.dns {
		if r.isExcluded(server) {
			c.Add(toServer(server), nft.Accept())
		}
		for _, lan := range r.connected {
			if lan.Prefix.Contains(server) && !inet.Contains(r.addresses, server) {
				c.Add(nft.OutOn(lan.Interface), toServer(server), nft.Accept())
			}
		}
	}
	for _, lookup := range append(queries(), slices.Concat(nft.TCP(), nft.ToPort(nft.Port(dnsOverTLSPort)))) {
		c.Add(lookup, nft.Jump(string(Leak)))
	}
}

// DependentChains are in a plan only because of another chain, or of the State. Doctor does not miss them.
var DependentChains = []string{LocalDNSChain, "refuse-dns", "refuse-forwarded-dns", string(Leak)}
