package tunnel

import (
	"context"
	"errors"
	"maps"
	"net/netip"
	"path/filepath"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"sprouttunnel/config"
	"sprouttunnel/internal/bootclock"
	"sprouttunnel/internal/congestion"
	"sprouttunnel/internal/congestion/remy"
	"sprouttunnel/internal/dataplan"
	"sprouttunnel/internal/direct"
	"sprouttunnel/internal/dirs"
	"sprouttunnel/internal/dnsproxy"
	"sprouttunnel/internal/flowmeter"
	"sprouttunnel/internal/hostnet"
	"sprouttunnel/internal/locate"
	"sprouttunnel/internal/netmon"
	"sprouttunnel/internal/outside"
	"sprouttunnel/internal/packet"
	"sprouttunnel/internal/program"
	"sprouttunnel/internal/session"
	"sprouttunnel/internal/status"
	"sprouttunnel/internal/stream"
	"sprouttunnel/internal/udp"
)

// A client carries the host's traffic to one relay, on one loop.
type client struct {
	*loopGroup
	relay *peer
	// session is the relay's, and shares its lock.
	session *session.Client
	rules   *remy.Table
	// sources are the inner addresses that the relay may speak for.
	sources atomic.Pointer[[]netip.Prefix]
	// settings is the configuration in force, for any goroutine.
	settings atomic.Pointer[config.Config]
	host     atomic.Pointer[hostnet.Client]
	proxy    atomic.Pointer[dnsproxy.Proxy]
	search   atomic.Pointer[search]
	// tcp is nil without `tcp_endpoints`.
	tcp *stream.Client
	// meter is nil until the host is set up.
	meter atomic.Pointer[dataplan.Meter]
	// limitsChanged tells the endpoint selector that the data plans allow the links more or less.
	limitsChanged chan struct{}
	// configuring is held while settings change, and guards file, which is settings without the data plans' limits.
	configuring sync.Mutex
	file        *config.Config
	// linkless is set while no link that may be used can reach the relay.
	linkless    atomic.Bool
	pauser      pauser
	portalWatch portalWatch
	direct      *direct.Watch
	// programs is nil until the host is set up.
	programs *program.Registry

	// surroundings are set before start.
	surroundings
	// reloads go to the endpoint selector.
	reloads chan reloadRequest
	// config belongs to the endpoint selector once started.
	config *config.Config
}

// surroundings are what a client needs of its host.
type surroundings struct {
	path       pathWatch
	resumes    <-chan time.Duration
	newLocator func(endpoints []config.Endpoint) locator
	newSocket  func() (*udp.Socket, error)
}

// A pathWatch follows the links to the relay, as hostnet.Client describes.
type pathWatch interface {
	SetEndpoint(netip.Addr)
	Links(relay []netip.Addr) ([]hostnet.Link, error)
	PathChanged() <-chan struct{}
}

// A locator finds the relay's addresses, as locate.Locator describes.
type locator interface {
	Known() []netip.AddrPort
	Lookup(context.Context) ([]netip.AddrPort, error)
	Remember(netip.AddrPort) error
}

func newClient(lg *loopGroup, c *config.Config, rules *remy.Table) (*client, error) {
	cl := &client{loopGroup: lg, rules: rules, config: c, file: c, reloads: make(chan reloadRequest), limitsChanged: make(chan struct{}, 1)}
	lg.flows = new(flowmeter.Meter)
	cl.pauser.requests, cl.portalWatch.suspicions = make(chan pauseRequest), make(chan struct{}, 1)
	cl.direct = direct.NewWatch()
	s, err := session.NewClient(cl.sessionConfig(c), clockNow())
	if err != nil {
		return nil, err
	}
	cl.session, cl.relay = s, newPeer(cl.metered(s), relayAsPeer(c), 1)
	cl.adopt(c)
	if len(c.Client.TCPEndpoints) > 0 {
		return cl, cl.prepareTCP(c)
	}
	return cl, nil
}

func (cl *client) sessionConfig(c *config.Config) session.ClientConfig {
	mode, _ := session.ParseMode(c.Client.Multipath) // The config package has checked it.
	return session.ClientConfig{
		PrivateKey: c.PrivateKey, RelayKey: c.Client.RelayKey, PresharedKey: c.Client.PresharedKey,
		RekeyInterval: c.Client.Rekey, Keepalive: c.Client.Keepalive, Multipath: mode, NoCallLane: c.Client.DisableCallLane,
		Fallback: len(c.Client.TCPEndpoints) > 0 && c.Client.Transport != "udp", StreamOnly: c.Client.Transport == "tcp",
		Settings: congestion.Settings{
			Controller: c.Client.Controller, Profile: c.Client.Profile, Rules: cl.rules,
			Confidence: c.Client.Confidence, DelayBudget: c.Client.DelayBudget, Delta: c.Client.Delta,
		},
	}
}

func relayAsPeer(c *config.Config) config.Peer {
	return config.Peer{Name: "relay", PublicKey: c.Client.RelayKey}
}

// clientSocket leaves the choice of link to outside.Steer, since a path may move to another.
func clientSocket(c *config.Config) (*udp.Socket, error) {
	return outside.ListenUDP(netmon.Link{}, udp.Config{NoOffload: c.DisableOffload})
}

func (cl *client) setUpHost(c *config.Config) (undo func() error, err error) {
	suspend, err := bootclock.WatchSuspend()
	if err != nil {
		return nil, err
	}
	cl.meter.Store(dataplan.NewMeter(c, filepath.Join(dirs.State(), dataUseFile), cl.log))
	cl.settings.Store(cl.limited(c))
	host, err := hostnet.StartClient(hostnet.OptionsOf(cl.settings.Load()), cl.startForwarder, cl.log)
	if err != nil {
		return nil, errors.Join(err, suspend.Close())
	}
	cl.host.Store(host)
	cl.programs = program.NewRegistry(host.SetPrograms)
	cl.surroundings = surroundings{
		path:      host,
		resumes:   suspend.Resumes(),
		newSocket: func() (*udp.Socket, error) { return clientSocket(c) },
		newLocator: func(endpoints []config.Endpoint) locator {
			return locate.ForClient(cl.settings.Load, dirs.State(), endpoints...)
		},
	}
	return func() error { return errors.Join(host.Close(), suspend.Close()) }, nil
}

func (cl *client) startForwarder(split *hostnet.SplitDNS) (hostnet.Forwarder, error) {
	proxy, err := dnsproxy.Listen(dnsproxy.Options{
		Addresses: dnsproxy.Loopback,
		Upstreams: split.TunnelServers, Preferred: split.ServersFor, Control: split.Control,
	})
	cl.proxy.Store(proxy)
	return proxy, err
}

// tellHostOfRelay is for dns_fallback.
func (cl *client) tellHostOfRelay() {
	if host := cl.host.Load(); host != nil {
		host.SetRelayAnswers(cl.relay.status().State == status.StateConnected)
	}
}

func (cl *client) start(ctx context.Context, g *errgroup.Group) {
	others := cl.onActivity
	cl.onActivity = func() {
		if others(); cl.settings.Load().Client.DirectWhenDown {
			cl.direct.Wake()
		}
	}
	cl.loopGroup.start(ctx, g, cl)
	g.Go(func() error {
		(&endpointSelector{client: cl, links: linkTable{withTCP: cl.tcp != nil}}).run(ctx)
		return nil
	})
	if cl.tcp != nil {
		g.Go(func() error { cl.tcp.Run(ctx); return nil })
	}
	if cl.host.Load() != nil {
		g.Go(func() error { cl.servePauses(ctx); return nil })
		g.Go(func() error { cl.goDirectWhenDown(ctx); return nil })
		g.Go(func() error { cl.programs.Run(ctx); return nil })
		g.Go(func() error { cl.watchForPortals(ctx); return nil })
		g.Go(func() error { cl.meter.Load().Run(ctx); return nil })
		g.Go(func() error { cl.followLimits(ctx); return nil })
	}
}

func (cl *client) peerForPacket([]byte) *peer { return cl.relay }

func (cl *client) peerForDatagram(*loop, []byte, session.AddrPair) *peer { return cl.relay }

func (*client) carrierFor(to session.Destination) int {
	if to.CallLane {
		return session.MaxPaths + int(to.Path)
	}
	return int(to.Path)
}

func (cl *client) accepts(inner []byte) bool {
	source, _ := packet.Addresses(inner)
	for _, prefix := range *cl.sources.Load() {
		if prefix.Contains(source) {
			return true
		}
	}
	return false
}

// withSession runs f on the loop with the relay's lock held, and then lets the
// session send. It fails only when the client is stopping.
func (cl *client) withSession(ctx context.Context, f func(l *loop, s *session.Client)) error {
	l := cl.loops[0]
	return l.call(context.WithoutCancel(ctx), func() {
		cl.relay.mu.Lock()
		defer cl.relay.mu.Unlock()
		f(l, cl.session)
		l.touch(cl.relay)
	})
}

// A reloadRequest carries a configuration to the endpoint selector, and its verdict back.
type reloadRequest struct {
	config *config.Config
	result chan error
}

func (cl *client) reloadSession(ctx context.Context, c *config.Config) error {
	request := reloadRequest{c, make(chan error, 1)}
	select {
	case cl.reloads <- request:
		return <-request.result
	case <-cl.loops[0].stopped:
		return errStopped
	case <-ctx.Done():
		return ctx.Err()
	}
}

func (cl *client) describe(s *status.Snapshot) {
	s.Role, s.KillSwitch, s.Direct = status.RoleClient, cl.settings.Load().Client.KillSwitch, cl.direct.On()
	if host := cl.host.Load(); host != nil {
		s.DNS, s.Degraded = string(host.DNSMode()), degraded(host.Faults())
	}
	if proxy := cl.proxy.Load(); proxy != nil {
		maps.Copy(s.Drops, proxy.Drops())
	}
	relay := cl.relay.status()
	relay.Conversations = cl.conversations()
	relay.Reason = whyNotConnected(relay, cl.search.Load(), cl.linkless.Load())
	if cl.tcp != nil {
		cl.describeTCP(&relay)
	}
	cl.describeDataPlans(s, &relay)
	if s.PausedSeconds, s.Portals = cl.pauser.left().Seconds(), cl.portals(); relay.Reason != "" && len(s.Portals) > 0 {
		relay.Reason = "the network wants a sign-in at its captive portal"
	}
	s.Peers = []status.Peer{relay}
}

func (cl *client) close() { cl.relay.close() }
