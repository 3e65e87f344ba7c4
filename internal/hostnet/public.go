package hostnet

import (
	"context"
	"errors"
	"net"
	"net/netip"
	"slices"
	"sync"
	"time"

	"sprouttunnel/config"
	"sprouttunnel/internal/hostplan"
	"sprouttunnel/internal/inet"
	"sprouttunnel/internal/netmon"
)

const (
	// publicInterval lets a dynamic name's new address be followed, and publicRetry spaces failed lookups.
	publicInterval, publicRetry = 5 * time.Minute, 20 * time.Second
)

// A publicAddress finds the IPv4 address of the NAT in front of a relay, from the relay's endpoints.
type publicAddress struct {
	endpoints []config.Endpoint
	// found hears of each lookup that has worked.
	found   func()
	ctx     context.Context
	cancel  context.CancelFunc
	workers sync.WaitGroup
	// endProbes belongs to the caller of keepProbing.
	endProbes context.CancelFunc

	mu      sync.Mutex
	address netip.Addr
	due     time.Time
}

func newPublicAddress(endpoints []config.Endpoint, found func()) *publicAddress {
	p := &publicAddress{endpoints: endpoints, found: found, endProbes: func() {}}
	p.ctx, p.cancel = context.WithCancel(context.Background())
	return p
}

// current returns the latest answer, and starts a lookup if one is due. A relay
// that has a public address itself looks nothing up.
func (p *publicAddress) current(host *netmon.Picture) netip.Addr {
	if own := host.Ways[inet.Strangers[0]].Source; !own.IsValid() || inet.IsPublic(own) {
		return netip.Addr{}
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	if time.Now().After(p.due) {
		p.due = time.Now().Add(publicRetry)
		p.workers.Go(p.lookUp)
	}
	if slices.ContainsFunc(host.Interfaces, func(i netmon.Interface) bool { return slices.Contains(i.Addresses, p.address) }) {
		return netip.Addr{}
	}
	return p.address
}

func (p *publicAddress) lookUp() {
	ctx, cancel := context.WithTimeout(p.ctx, publicRetry)
	defer cancel()
	var all []netip.Addr
	for _, e := range p.endpoints {
		answers, err := net.DefaultResolver.LookupNetIP(ctx, "ip4", e.Host)
		if failure, ok := errors.AsType[*net.DNSError](err); ok && !failure.IsNotFound {
			return
		}
		all = append(all, answers...)
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	p.address, p.due = onlyPublic(all), time.Now().Add(publicInterval)
	p.found()
}

// onlyPublic returns the one public address in a list. Of several, some may be other relays'.
func onlyPublic(addresses []netip.Addr) (only netip.Addr) {
	for _, a := range addresses {
		if a = a.Unmap(); inet.IsPublic(a) && a != only {
			if only.IsValid() {
				return netip.Addr{}
			}
			only = a
		}
	}
	return only
}

// keepProbing probes now and at intervals, until the next call. An address that is not valid gets no probes.
func (p *publicAddress) keepProbing(address netip.Addr, content [8]byte) {
	if p.endProbes(); !address.IsValid() {
		return
	}
	ctx, cancel := context.WithCancel(p.ctx)
	p.endProbes = cancel
	p.workers.Go(func() {
		for ctx.Err() == nil {
			p.probe(address, content[:])
			select {
			case <-time.After(hostplan.LoopbackProbeInterval):
			case <-ctx.Done():
			}
		}
	})
}

// probe sends a datagram to each port of the public address at which clients reach the relay.
func (p *publicAddress) probe(address netip.Addr, content []byte) {
	for _, e := range p.endpoints {
		if conn, err := net.DialUDP("udp4", nil, net.UDPAddrFromAddrPort(netip.AddrPortFrom(address, e.Port))); err == nil {
			_, _ = conn.Write(content) // A failure shows as a NAT that does not turn traffic round.
			_ = conn.Close()
		}
	}
}

func (p *publicAddress) stop() {
	p.cancel()
	p.workers.Wait()
}
