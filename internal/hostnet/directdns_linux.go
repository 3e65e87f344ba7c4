package hostnet

import (
	"errors"
	"fmt"
	"net/netip"
	"sync/atomic"

	"sprouttunnel/internal/dnsproxy"
	"sprouttunnel/internal/netmon"
	"sprouttunnel/internal/outside"
)

// A directDNS forwards queries to the network's own resolvers, outside the tunnel.
// nftables alone could not: a query to a local stub has a source that may not leave the host.
type directDNS struct {
	servers atomic.Pointer[[]netip.AddrPort]
	proxy   *dnsproxy.Proxy
}

// follow runs the forwarder while there are servers, and returns its port, or 0.
func (d *directDNS) follow(servers []netip.AddrPort) (port uint16, err error) {
	if len(servers) == 0 {
		d.close()
		return 0, nil
	}
	if d.servers.Store(&servers); d.proxy == nil {
		d.proxy, err = dnsproxy.Listen(dnsproxy.Options{
			Addresses: dnsproxy.Loopback, Upstreams: func() []netip.AddrPort { return *d.servers.Load() }, Control: outside.Control(netmon.Link{}),
		})
		if err != nil {
			return 0, minorError{fmt.Errorf("lookups that should go direct use the tunnel: %w", errors.Unwrap(err))} // The outer remedy is a relay's.
		}
	}
	return d.proxy.Port(), nil
}

func (d *directDNS) close() {
	if d.proxy != nil {
		_ = d.proxy.Close() // Its sockets are gone in any case.
		d.proxy = nil
	}
}
