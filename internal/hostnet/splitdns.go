package hostnet

import (
	"net/netip"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"

	"sprouttunnel/internal/hostplan"
	"sprouttunnel/internal/netmon"
	"sprouttunnel/internal/outside"
)

// SplitDNS tells a forwarder on the client where each query should go. It is
// safe for concurrent use.
type SplitDNS struct {
	plan atomic.Pointer[hostplan.Split]

	mu sync.Mutex
	// recent is a ring of the latest dotted names that went through the tunnel.
	recent [256]string
	next   int
}

// TunnelServers returns the servers for names in no search domain.
func (s *SplitDNS) TunnelServers() []netip.AddrPort { return s.plan.Load().Tunnel }

// ServersFor returns the servers of the longest search domain that holds name.
func (s *SplitDNS) ServersFor(name string) []netip.AddrPort {
	plan := s.plan.Load()
	rest, servers := plan.Find(name)
	s.mu.Lock()
	defer s.mu.Unlock()
	if len(servers) == 0 {
		if strings.Contains(rest, ".") {
			s.recent[s.next], s.next = rest, (s.next+1)%len(s.recent)
		}
		return nil
	}
	// A program that gets no address for example.org tries example.org.lan, which
	// would show the name to the network.
	if plan.IsOutside(servers[0].Addr()) && slices.Contains(s.recent[:], rest) {
		return nil
	}
	return servers
}

// Control is the Control function for the forwarder's sockets.
func (s *SplitDNS) Control(network, address string, conn syscall.RawConn) error {
	if server, err := netip.ParseAddrPort(address); err == nil && s.plan.Load().IsOutside(server.Addr()) {
		return outside.Control(netmon.Link{})(network, address, conn) // The host's routes know the server's link.
	}
	return outside.DirectDNS(network, address, conn)
}

// A Forwarder answers DNS on a port of the loopback addresses.
type Forwarder interface {
	Port() uint16
	Close() error
}
