package tunnel

import (
	"context"
	"errors"
	"net/netip"
	"sync/atomic"

	"go.uber.org/zap"
	"golang.org/x/sync/errgroup"

	"sprouttunnel/config"
	"sprouttunnel/fairq"
	"sprouttunnel/internal/congestion/remy"
	"sprouttunnel/internal/dnsproxy"
	"sprouttunnel/internal/hostnet"
	"sprouttunnel/internal/hostplan"
	"sprouttunnel/internal/packet"
	"sprouttunnel/internal/saturator"
	"sprouttunnel/internal/session"
	"sprouttunnel/internal/speedtest"
	"sprouttunnel/internal/status"
)

const (
	// queueBudget is the memory that all clients' queues share, beyond 64 KiB
	// each: 100 ms of 5 Gbit/s.
	queueBudget = 64 << 20
	// initiationBacklog lets a thousand clients reconnect at once after a restart.
	initiationBacklog = 1024
)

// A relay serves many clients.
type relay struct {
	*loopGroup
	acceptor  *session.Acceptor
	peerTable atomic.Pointer[peerTable]
	// Initiations wait in unidentified only on a relay with very many clients,
	// so that strangers never wait among the initiations of known ones.
	initiations, unidentified chan request
	proxy                     atomic.Pointer[dnsproxy.Proxy]
	host                      atomic.Pointer[hostnet.Relay]
}

// A request is an initiation, and the loop that will send the answer.
type request struct {
	*session.Initiation
	loop *loop
}

func newRelay(lg *loopGroup, c *config.Config, rules *remy.Table) (*relay, error) {
	accepting := session.AcceptorConfig{PrivateKey: c.PrivateKey, Budget: fairq.NewBudget(queueBudget), Rules: rules}
	if !c.Relay.RefuseRecordings {
		accepting.NewService = speedtest.AddService(c, saturator.NewRelay)
	}
	r := &relay{
		loopGroup: lg, acceptor: session.NewAcceptor(accepting),
		initiations: make(chan request, initiationBacklog), unidentified: make(chan request, initiationBacklog),
	}
	r.peerTable.Store(new(peerTable))
	if _, err := r.setPeers(c.Relay.Peers); err != nil {
		return nil, err
	}
	if c.Relay.TCPPort != 0 {
		return r, r.listenOnTCP(c)
	}
	return r, nil
}

func (r *relay) setUpHost(c *config.Config) (undo func() error, err error) {
	options := hostplan.Relay{
		Interface: c.Interface, Addresses: c.Addresses, ListenPort: c.Relay.ListenPort,
		NoNAT: !c.Relay.NAT, AllowClientToClient: !c.Relay.IsolateClients, AllowLinkLocal: !c.Relay.BlockLinkLocal,
	}
	closeProxy := func() error { return nil }
	if c.Relay.DNS {
		proxy, err := dnsproxy.Listen(dnsproxy.Options{Addresses: c.Addresses, Owner: r.firstAddressOfOwner, Log: r.log})
		if err != nil {
			r.runWithout(status.Fault{Step: "DNS forwarder", Error: err.Error()})
		} else {
			r.proxy.Store(proxy)
			options.DNSPort, closeProxy = proxy.Port(), proxy.Close
		}
	}
	host, err := hostnet.StartRelay(options, c.Relay.Endpoints, r.log)
	if err != nil {
		return nil, errors.Join(err, closeProxy())
	}
	r.host.Store(host)
	r.refuseIPv6 = !host.TakesIPv6()
	return func() error { return errors.Join(host.Close(), closeProxy()) }, nil
}

// firstAddressOfOwner names a client by one address, however many it has.
func (r *relay) firstAddressOfOwner(addr netip.Addr) netip.Addr {
	if p := r.peerTable.Load().routes.owner(addr); p != nil {
		if addresses := p.currentConfig().Addresses; len(addresses) > 0 {
			return addresses[0].Addr()
		}
	}
	return addr
}

func (r *relay) start(ctx context.Context, g *errgroup.Group) {
	r.loopGroup.start(ctx, g, r)
	g.Go(func() error { r.answerInitiations(ctx); return nil })
	g.Go(func() error { r.identifyInitiations(ctx); return nil })
	g.Go(func() error { r.logEvents(ctx); return nil })
	if r.streams != nil {
		g.Go(func() error { r.serveTCP(ctx); return nil })
	}
}

func (r *relay) peerForPacket(inner []byte) *peer {
	_, destination := packet.Addresses(inner)
	return r.peerTable.Load().routes.owner(destination)
}

func (r *relay) peerForDatagram(l *loop, datagram []byte, from session.AddrPair) *peer {
	if number, ok := r.acceptor.Route(datagram); ok {
		p := r.peerTable.Load().at(number)
		if p == nil {
			l.drops.add(dropUnknownSession, 1)
		}
		return p
	}
	r.enqueue(r.acceptor.Screen(l.now, datagram, from), l)
	return nil
}

// enqueue passes an initiation, if there is one, to the goroutine for its next step.
func (r *relay) enqueue(in *session.Initiation, l *loop) {
	if in == nil {
		return
	}
	queue := r.unidentified
	if in.Identified() {
		queue = r.initiations
	}
	select {
	case queue <- request{in, l}:
	default:
		l.drops.add(dropHandshakeBacklog, 1)
	}
}

func (r *relay) identifyInitiations(ctx context.Context) {
	for {
		select {
		case <-ctx.Done():
			return
		case req := <-r.unidentified:
			r.enqueue(r.acceptor.Identify(clockNow(), req.Initiation), req.loop)
		}
	}
}

func (*relay) carrierFor(to session.Destination) int {
	if to.Stream {
		return streamSlot
	}
	return 0
}

// accepts has nothing to add: each session checks its own client's sources.
func (*relay) accepts([]byte) bool { return true }

// answerInitiations does the costly half of each handshake, away from the packets.
func (r *relay) answerInitiations(ctx context.Context) {
	for {
		select {
		case <-ctx.Done():
			return
		case req := <-r.initiations:
			r.answer(ctx, req)
		}
	}
}

func (r *relay) answer(ctx context.Context, req request) {
	response, err := r.acceptor.Answer(clockNow(), req.Initiation)
	if err != nil {
		req.loop.drops.add(dropHandshakeFailed, 1)
		if p := r.peerTable.Load().at(req.Number); p != nil {
			r.reportEvent(event{session.Event{Kind: session.EventRefused, Endpoint: req.From.Remote, Err: err}, p})
		}
	}
	if response == nil {
		return
	}
	_ = req.loop.post(ctx, func() { // fails only when the relay is stopping
		c := req.loop.carriers[r.carrierFor(session.Destination{AddrPair: req.From})]
		c.Write(response, req.From)
		req.loop.flush(c)
	})
}

func (r *relay) logEvents(ctx context.Context) {
	var overall logLimit
	for {
		select {
		case <-ctx.Done():
			return
		case e := <-r.events:
			now := clockNow()
			log, ok := e.peer.logLimit.admit(r.log, now, linesPerPeer)
			if ok {
				log, ok = overall.admit(log, now, linesPerTunnel)
			}
			if ok {
				logPeerEvent(log.With(zap.String("peer", e.peer.currentConfig().Name), zap.Stringer("endpoint", e.Endpoint)), e)
			}
		}
	}
}

func logPeerEvent(log *zap.Logger, e event) {
	switch e.Kind {
	case session.EventConnected:
		log.Info("peer connected")
	case session.EventRoamed:
		log.Info("peer moved")
	case session.EventSwitched:
		log.Info("peer changed link")
	case session.EventExpired:
		log.Info("peer disconnected")
	case session.EventDesynchronized:
		log.Warn("the two ends' byte counts disagree; the peer will reconnect")
	case session.EventRefused:
		log.Warn("peer refused", zap.Error(e.Err))
	}
}

func (r *relay) reload(_ context.Context, c *config.Config) error {
	change, err := r.setPeers(c.Relay.Peers)
	if err != nil {
		return err
	}
	r.log.Info("reloaded", zap.Int("peers", len(c.Relay.Peers)), zap.Strings("added", change.added), zap.Strings("removed", change.removed))
	return nil
}

func (r *relay) describe(s *status.Snapshot) {
	s.Role, s.Listen = status.RoleRelay, r.loops[0].local.String()
	if r.streams != nil {
		s.ListenTCP, s.Drops["tcp_unauthenticated"] = r.streams.Addr().String(), r.streams.Dropped()
	}
	screened := r.acceptor.Stats()
	s.Drops["malformed"] = screened.Malformed
	s.Drops["handshake_unknown_key"] = screened.Strangers
	s.Drops["handshake_replayed"] = screened.Replayed
	s.Drops["handshake_rate_limit"] = screened.Limited
	if host := r.host.Load(); host != nil {
		s.Degraded = degraded(host.Faults())
	}
	if proxy := r.proxy.Load(); proxy != nil {
		for reason, n := range proxy.Drops() {
			s.Drops[reason] += n
		}
	}
	for _, p := range r.peerTable.Load().peers {
		s.Peers = append(s.Peers, p.status())
	}
}

func (r *relay) close() {
	for _, p := range r.peerTable.Load().peers {
		p.close()
	}
}
