package hostplan

import (
	"net/netip"
	"slices"
	"strings"

	"golang.org/x/net/publicsuffix"

	"sprouttunnel/internal/inet"
	"sprouttunnel/internal/netmon"
)

// A DNSMode is a way to make the host use the tunnel's resolvers.
type DNSMode string

// The modes. DNSAuto picks the one that suits the host. A mode that fails gives
// way to DNSRedirect, which needs nothing but nftables.
const (
	DNSAuto       DNSMode = "auto"
	DNSResolved   DNSMode = "resolved"
	DNSResolvconf DNSMode = "resolvconf"
	DNSFile       DNSMode = "file"
	DNSRedirect   DNSMode = "redirect"
)

// DNS is the setting for the host's resolver. Without servers it is left alone.
type DNS struct {
	Mode    DNSMode
	Servers []netip.Addr
	// Search lists the domains that resolvconf would drop along with their servers.
	Search []string
}

// A Resolver is what came of applying a DNS.
type Resolver struct {
	// Mode is the one in use, or "" while the host's DNS is left alone.
	Mode DNSMode
	// Bypassed says that programs may still ask a server other than ours.
	Bypassed bool
	// ForwarderPort is that of a forwarder that follows the Split, once one runs.
	ForwarderPort uint16
}

// A Split says where a forwarder on the client sends each query. Without zones none is needed.
type Split struct {
	// Tunnel are the servers for names in no zone.
	Tunnel []netip.AddrPort
	zones  []zone
	// outside are the zones' servers that are asked in the clear, by an uplink.
	outside []netip.Addr
}

// Domains lists the search domains that keep their own servers.
func (s *Split) Domains() (domains []string) {
	for _, z := range s.zones {
		domains = append(domains, z.domain)
	}
	return domains
}

// Find returns the longest search domain that holds a name, if any, with its
// servers. rest is the name without that domain, in lower case.
func (s *Split) Find(name string) (rest string, servers []netip.AddrPort) {
	name, best := canonicalName(name), zone{}
	for _, z := range s.zones {
		if strings.HasSuffix("."+name, "."+z.domain) && len(z.domain) > len(best.domain) {
			best = z
		}
	}
	return strings.TrimSuffix(name, "."+best.domain), onDNSPort(best.servers)
}

// IsOutside reports a server that is asked in the clear.
func (s *Split) IsOutside(server netip.Addr) bool { return slices.Contains(s.outside, server) }

func (r clientRules) isNetworkServer(s netip.Addr) bool {
	return s != netmon.ResolvedStub && !slices.Contains(r.dns, s) && !inet.Contains(r.subnets, s)
}

// searchDomains skips the last file, resolv.conf itself, which has the domains that we gave it.
func (r clientRules) searchDomains() []string {
	files := r.host.ResolvConfs
	return (&Split{zones: findZones(files[:max(len(files)-1, 0)], r.isNetworkServer)}).Domains()
}

// redirectDNS catches the queries that the host's resolver setting misses.
func (r clientRules) redirectDNS() dnsRedirection {
	if len(r.dns) == 0 || r.paused || r.Stopped {
		return dnsRedirection{off: true}
	}
	d := dnsRedirection{all: r.Resolver.Bypassed, stale: r.staleServers()}
	resolvedSplits := r.Resolver.Mode == DNSResolved && !d.all
	// Under the kill switch its queries to the LAN are redirected like any other.
	// Refused, they would be retried for many seconds.
	if r.Resolver.Mode == DNSResolved && !r.killSwitch {
		d.resolvedUser = r.host.ResolvedUser
		d.leaveLocal = resolvedSplits && d.resolvedUser == 0 // They cannot be told from the rest.
	}
	d.splits = r.Resolver.Mode != "" && (!resolvedSplits || d.resolvedUser != 0)
	if d.splits && len(r.zones().zones) > 0 {
		d.forwarderPort = r.Resolver.ForwarderPort
	}
	return d
}

// staleServers are the network's own, which a program or container that is older
// than the tunnel still asks. Those of another VPN or a local bridge are no leak.
func (r clientRules) staleServers() (stale []netip.Addr) {
	for _, s := range append(r.host.ListedServers(), r.host.Gateways("")...) {
		if s.IsLoopback() || !r.isNetworkServer(s) || slices.Contains(stale, s) {
			continue
		}
		if way := r.wayTo(s); slices.Contains(r.uplinks, way) || r.onlyByDefaultRoute(s, way) && !inet.IsPublic(s) {
			stale = append(stale, s)
		}
	}
	return stale
}

// onlyByDefaultRoute reports an address that only the default route brings into the tunnel.
func (r clientRules) onlyByDefaultRoute(addr netip.Addr, way string) bool {
	return way == r.tunnel && !slices.ContainsFunc(r.prefixes, func(p netip.Prefix) bool { return !inet.IsDefault(p) && p.Contains(addr) })
}

func (r clientRules) split() Split {
	if r.redirection.splits {
		return r.zones()
	}
	return Split{Tunnel: onDNSPort(r.dns)}
}

func (r clientRules) zones() Split {
	split := Split{Tunnel: onDNSPort(r.dns)}
	split.zones = findZones(r.host.ResolvConfs, func(s netip.Addr) bool {
		if !r.isNetworkServer(s) {
			return false
		}
		way := r.wayTo(s)
		if r.killSwitch {
			return slices.Contains(r.nested(), way) || way == r.tunnel && !r.onlyByDefaultRoute(s, way)
		}
		if r.onlyByDefaultRoute(s, way) || slices.Contains(r.uplinks, way) {
			split.outside = append(split.outside, s)
		}
		return true
	})
	return split
}

// wayTo names the interface by which a program will reach a DNS server or a
// gateway once the plan is in place.
func (r clientRules) wayTo(addr netip.Addr) string {
	if addr.Zone() != "" {
		return addr.Zone()
	}
	ours, main := longestMatch(r.prefixes, addr), netmon.Route{}
	if r.isExcluded(addr) {
		ours = -1
	}
	way, known := r.host.Ways[addr]
	byMain := !known // Otherwise it is local, or another program's rule decides.
	for _, route := range r.host.Routes {
		if route.Prefix.Contains(addr) {
			byMain = byMain || route.Interface == way.Interface
			if route.Prefix.Bits() > main.Prefix.Bits() {
				main = route
			}
		}
	}
	captured := slices.IndexFunc(r.captures, func(c netmon.Capture) bool { return c.Family == inet.Family(addr) })
	switch {
	case !byMain:
		return way.Interface
	case captured >= 0 && main.Prefix.Bits() <= 0 && (ours < 0 || len(r.nested()) > 0):
		return r.captures[captured].Interface
	case ours >= 0 && ours >= main.Prefix.Bits():
		return r.tunnel
	}
	return main.Interface
}

// A zone is a search domain and the servers that it had before the tunnel.
type zone struct {
	domain  string
	servers []netip.Addr
}

// findZones pairs each file's search domains with the servers that keep allows.
// The first file to give a domain a remote server wins. A local resolver is the
// last resort, since its own queries may be redirected back to us.
func findZones(files [][]byte, keep func(netip.Addr) bool) (zones []zone) {
	for _, local := range []bool{false, true} {
		for _, content := range files {
			servers := slices.DeleteFunc(netmon.Nameservers(content), func(s netip.Addr) bool { return s.IsLoopback() != local || !keep(s) })
			for _, domain := range parseSearch(content) {
				if len(servers) > 0 && !slices.ContainsFunc(zones, func(z zone) bool { return z.domain == domain }) {
					zones = append(zones, zone{domain, servers[:min(len(servers), netmon.MaxResolvers)]})
				}
			}
		}
	}
	return zones
}

// parseSearch leaves out the likes of "." and "com", with which a hostile DHCP
// server could draw most queries out of the tunnel.
func parseSearch(content []byte) (domains []string) {
	for _, words := range netmon.Directives(content) {
		if words[0] != "search" && words[0] != "domain" {
			continue
		}
		for _, word := range words[1:] {
			domain := canonicalName(word)
			if suffix, icann := publicsuffix.PublicSuffix(domain); domain != "" && (!icann || suffix != domain || domain == "home.arpa") {
				domains = append(domains, domain)
			}
		}
	}
	return domains
}

func canonicalName(name string) string { return strings.ToLower(strings.Trim(name, ".")) }

func onDNSPort(servers []netip.Addr) (list []netip.AddrPort) {
	for _, s := range servers {
		list = append(list, netip.AddrPortFrom(s, dnsPort))
	}
	return list
}
