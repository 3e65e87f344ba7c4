package hostnet

import (
	"net/netip"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"

	"golang.org/x/net/publicsuffix"
)

// directMark exempts a DNS query from redirection, and leaves its route alone.
const directMark = Mark + 1

// DirectDNS is a Control function for a socket whose queries must reach the
// server that they name.
func DirectDNS(_, _ string, conn syscall.RawConn) error { return setSocketMark(conn, directMark) }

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
			servers := slices.DeleteFunc(parseNameservers(content), func(s netip.Addr) bool { return s.IsLoopback() != local || !keep(s) })
			for _, domain := range parseSearch(content) {
				if len(servers) > 0 && !slices.ContainsFunc(zones, func(z zone) bool { return z.domain == domain }) {
					zones = append(zones, zone{domain, servers[:min(len(servers), maxResolvers)]})
				}
			}
		}
	}
	return zones
}

// parseSearch leaves out the likes of "." and "com", with which a hostile DHCP
// server could draw most queries out of the tunnel.
func parseSearch(content []byte) (domains []string) {
	for _, words := range directives(content) {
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

// SplitDNS tells a forwarder on the client where each query should go. It is
// safe for concurrent use.
type SplitDNS struct {
	plan atomic.Pointer[splitPlan]

	mu sync.Mutex
	// recent is a ring of the latest dotted names that went through the tunnel.
	recent [256]string
	next   int
}

type splitPlan struct {
	tunnel []netip.Addr
	zones  []zone
	// outside are the zones' servers that are asked in the clear, by an uplink.
	outside []netip.Addr
}

// TunnelServers returns the servers for names in no search domain.
func (s *SplitDNS) TunnelServers() []netip.AddrPort { return onDNSPort(s.plan.Load().tunnel) }

// ServersFor returns the servers of the longest search domain that holds name.
func (s *SplitDNS) ServersFor(name string) []netip.AddrPort {
	plan, best := s.plan.Load(), zone{}
	name = canonicalName(name)
	for _, z := range plan.zones {
		if strings.HasSuffix("."+name, "."+z.domain) && len(z.domain) > len(best.domain) {
			best = z
		}
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if best.domain == "" {
		if strings.Contains(name, ".") {
			s.recent[s.next], s.next = name, (s.next+1)%len(s.recent)
		}
		return nil
	}
	// A program that gets no address for example.org tries example.org.lan, which
	// would show the name to the network.
	if slices.Contains(plan.outside, best.servers[0]) && slices.Contains(s.recent[:], strings.TrimSuffix(name, "."+best.domain)) {
		return nil
	}
	return onDNSPort(best.servers)
}

// Control is the Control function for the forwarder's sockets.
func (s *SplitDNS) Control(network, address string, conn syscall.RawConn) error {
	if server, err := netip.ParseAddrPort(address); err == nil && slices.Contains(s.plan.Load().outside, server.Addr()) {
		return MarkSocket(network, address, conn)
	}
	return DirectDNS(network, address, conn)
}

func onDNSPort(servers []netip.Addr) (list []netip.AddrPort) {
	for _, s := range servers {
		list = append(list, netip.AddrPortFrom(s, dnsPort))
	}
	return list
}
