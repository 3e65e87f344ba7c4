// Package dnsproxy answers DNS on the relay's tunnel addresses by passing each
// query to the relay's own resolver. A client runs one on its loopback
// addresses, to keep search domains with their own servers.
//
// It serves only sources in the tunnel's subnets, keeps no cache and logs no
// names. It listens on a high port, to which hostnet redirects port 53, so it
// needs no privilege and never collides with another DNS server. A Proxy is
// safe for concurrent use.
package dnsproxy

import (
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"net"
	"net/netip"
	"slices"
	"sync"
	"syscall"

	"go.uber.org/zap"

	"sprouttunnel/internal/inet"
)

// The port is the first free one from FirstPort. It is the same after a
// restart, so the kernel's redirections stay valid.
const (
	FirstPort  = 15353
	portsTried = 16
)

// The reasons for which a query gets no proper answer.
const (
	dropStranger  = "dns_not_a_client"
	dropMalformed = "dns_malformed"
	dropBusy      = "dns_busy"
	dropUpstream  = "dns_upstream_failed"
)

// Loopback are the Addresses of a forwarder on a client. They admit any source,
// since a redirected query keeps the one that it had.
var Loopback = []netip.Prefix{netip.MustParsePrefix("127.0.0.1/0"), netip.MustParsePrefix("::1/0")}

// Options describe a Proxy.
type Options struct {
	// Addresses are the relay's, each with the length of the tunnel's subnet.
	// They need not be on an interface yet.
	Addresses []netip.Prefix
	// Owner returns the same address for all those of one client, which then
	// share a quota. By default each address is a client.
	Owner func(netip.Addr) netip.Addr
	// Upstreams returns the servers to ask. The default is SystemUpstreams.
	Upstreams func() []netip.AddrPort
	// Preferred returns servers to ask about a name before Upstreams.
	Preferred func(name string) []netip.AddrPort
	// Control prepares each socket to a server, as in net.Dialer.
	Control func(network, address string, conn syscall.RawConn) error
	Log     *zap.Logger
}

// A Proxy is a running forwarder.
type Proxy struct {
	subnets  []netip.Prefix
	owner    func(netip.Addr) netip.Addr
	upstream *upstream
	port     uint16

	ctx     context.Context
	cancel  context.CancelFunc
	sockets []io.Closer
	workers sync.WaitGroup

	queries, connections *quota

	mu    sync.Mutex
	drops map[string]uint64
}

// Listen starts a forwarder on UDP and TCP.
func Listen(o Options) (*Proxy, error) {
	p := &Proxy{
		subnets:     o.Addresses,
		owner:       o.Owner,
		upstream:    newUpstream(o.Upstreams, o.Log),
		queries:     newQuota(maxQueries, maxQueriesPerClient),
		connections: newQuota(maxConnections, maxConnectionsPerClient),
		drops:       map[string]uint64{},
	}
	p.upstream.preferred, p.upstream.dialer.Control = o.Preferred, o.Control
	p.ctx, p.cancel = context.WithCancel(context.Background())
	var err error
	for p.port = FirstPort; p.port < FirstPort+portsTried; p.port++ {
		if err = p.bind(); err == nil {
			p.serve()
			return p, nil
		}
		_ = p.closeSockets()
		if !errors.Is(err, syscall.EADDRINUSE) {
			break
		}
	}
	p.cancel()
	return nil, fmt.Errorf("start the DNS forwarder: %w; or turn it off with dns = false", err)
}

func (p *Proxy) bind() error {
	config := net.ListenConfig{Control: inet.BindFreely}
	for _, subnet := range p.subnets {
		address := netip.AddrPortFrom(subnet.Addr(), p.port).String()
		datagrams, err := config.ListenPacket(p.ctx, "udp", address)
		if errors.Is(err, syscall.EAFNOSUPPORT) {
			continue // A kernel without IPv6.
		}
		if err != nil {
			return err
		}
		p.sockets = append(p.sockets, datagrams)
		streams, err := config.Listen(p.ctx, "tcp", address)
		if err != nil {
			return err
		}
		p.sockets = append(p.sockets, streams)
	}
	return nil
}

func (p *Proxy) serve() {
	for _, socket := range p.sockets {
		switch socket := socket.(type) {
		case *net.UDPConn:
			p.workers.Go(func() { p.serveUDP(socket) })
		case *net.TCPListener:
			p.workers.Go(func() { p.serveTCP(socket) })
		}
	}
}

// admit takes a place in q for the client that has source, or counts why not.
func (p *Proxy) admit(q *quota, source netip.Addr) (client netip.Addr, ok bool) {
	if client = source; p.owner != nil {
		client = p.owner(source)
	}
	switch {
	case !slices.ContainsFunc(p.subnets, func(subnet netip.Prefix) bool { return subnet.Contains(source) }):
		p.count(dropStranger)
	case !q.take(client):
		p.count(dropBusy)
	default:
		return client, true
	}
	return client, false
}

func (p *Proxy) count(reason string) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.drops[reason]++
}

// Port is the port on which the forwarder listens.
func (p *Proxy) Port() uint16 { return p.port }

// Drops counts the queries that got no proper answer, by reason.
func (p *Proxy) Drops() map[string]uint64 {
	p.mu.Lock()
	defer p.mu.Unlock()
	return maps.Clone(p.drops)
}

// Close abandons the queries in progress and waits for every goroutine.
func (p *Proxy) Close() error {
	p.cancel()
	err := p.closeSockets()
	p.workers.Wait()
	return err
}

func (p *Proxy) closeSockets() error {
	p.mu.Lock()
	defer p.mu.Unlock()
	var errs []error
	for _, socket := range p.sockets {
		errs = append(errs, socket.Close())
	}
	p.sockets = nil
	return errors.Join(errs...)
}
