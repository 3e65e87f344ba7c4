package tunnel

import (
	"context"
	"net/netip"
	"reflect"
	"slices"
	"sync"
	"time"

	"go.uber.org/zap"
	"go.uber.org/zap/zapcore"

	"sprouttunnel/config"
	"sprouttunnel/internal/session"
)

// A failed lookup is repeated after a pause that doubles between these bounds.
// A new network cuts the pause short.
const (
	firstLookupRetry = 500 * time.Millisecond
	lastLookupRetry  = 10 * time.Second
)

// A pilot keeps a client pointed at its relay. It does the slow work that the
// session asks for, and tells the session what happens to the host.
type pilot struct {
	*client
	locator   locator
	endpoints []netip.AddrPort
	// inUse is the endpoint of the present association, if there is one.
	inUse netip.AddrPort
	// unanswered is set once the log has said that the relay does not answer.
	unanswered bool

	results      chan lookupResult
	cancelLookup context.CancelFunc
	lookups      sync.WaitGroup
	retry        <-chan time.Time
	retryAfter   time.Duration
}

type lookupResult struct {
	endpoints []netip.AddrPort
	err       error
}

func (p *pilot) run(ctx context.Context) {
	defer p.lookups.Wait()
	p.locate(ctx)
	for {
		select {
		case <-ctx.Done():
			return
		case e := <-p.events:
			p.handle(ctx, e)
		case r := <-p.results:
			p.takeResult(ctx, r)
		case <-p.retry:
			p.lookUp(ctx)
		case <-p.path.PathChanged():
			p.restartPath(ctx)
			p.note(zap.InfoLevel, "the network changed")
		case slept := <-p.resumes:
			p.rebind(ctx)
			p.restartPath(ctx)
			p.note(zap.InfoLevel, "woke from suspend", zap.Duration("slept", slept.Round(time.Second)))
		case request := <-p.reloads:
			request.result <- p.apply(ctx, request.config)
		}
	}
}

// note logs a line that the network may have caused.
func (p *pilot) note(level zapcore.Level, message string, fields ...zap.Field) {
	if log, ok := p.relay.logLimit.admit(p.log, clockNow(), linesPerPeer); ok {
		log.Log(level, message, fields...)
	}
}

func (p *pilot) handle(ctx context.Context, e event) {
	endpoint := zap.Stringer("endpoint", e.Endpoint)
	switch e.Kind {
	case session.EventConnected:
		p.note(zap.InfoLevel, "connected", endpoint)
		p.settleOn(e.Endpoint)
	case session.EventRoamed:
		p.note(zap.InfoLevel, "moved to another of the relay's addresses", endpoint)
		p.settleOn(e.Endpoint)
	case session.EventSilent:
		p.unanswered = true
		p.note(zap.WarnLevel, "the relay has stopped answering; still trying", endpoint)
	case session.EventRecovered:
		p.unanswered = false
		p.note(zap.InfoLevel, "the relay answers again", endpoint)
	case session.EventExpired:
		p.inUse = netip.AddrPort{}
		p.note(zap.WarnLevel, "the session expired; reconnecting", endpoint)
	case session.EventDesynchronized:
		p.note(zap.WarnLevel, "the two ends' byte counts disagree; reconnecting", endpoint)
	case session.EventRefused:
		p.note(zap.ErrorLevel, "cannot connect", endpoint, zap.Error(e.Err))
	case session.EventRebind:
		if !p.unanswered {
			p.unanswered = true
			p.note(zap.WarnLevel, "no answer from the relay; still trying", zap.Stringers("endpoints", p.endpoints),
				zap.String("fix", "check that it runs, lists this client's public key and has its UDP port open; `sprouttunnel doctor` helps"))
		}
		p.rebind(ctx)
		p.lookUp(ctx)
	}
}

func (p *pilot) settleOn(endpoint netip.AddrPort) {
	p.inUse, p.unanswered = endpoint, false
	p.path.SetEndpoint(endpoint.Addr())
	if err := p.locator.Remember(endpoint); err != nil {
		p.note(zap.WarnLevel, "cannot save the relay's address for a start without DNS", zap.Error(err))
	}
}

// rebind moves to a new source port, in case a NAT holds a stale mapping for the old.
func (p *pilot) rebind(ctx context.Context) {
	socket, err := p.newSocket()
	if err != nil {
		p.note(zap.WarnLevel, "cannot change the source port", zap.Error(err))
		return
	}
	taken := false
	_ = p.withSession(ctx, func(l *loop, s *session.Session) {
		l.replaceSocket(socket)
		s.Probe(l.now)
		taken = true
	})
	if !taken {
		socket.Close()
	}
}

func (p *pilot) restartPath(ctx context.Context) {
	_ = p.withSession(ctx, func(l *loop, s *session.Session) { s.NetworkChanged(l.now) })
	p.retryAfter = 0
	p.lookUp(ctx)
}

// locate starts with the addresses that need no network, and looks for more.
func (p *pilot) locate(ctx context.Context) {
	p.locator, p.retryAfter = p.newLocator(p.config.Client.Endpoints), 0
	p.setEndpoints(ctx, p.locator.Known())
	p.lookUp(ctx)
}

// lookUp abandons any lookup under way, whose answer may be for another network.
func (p *pilot) lookUp(ctx context.Context) {
	if p.cancelLookup != nil {
		p.cancelLookup()
	}
	ctx, cancel := context.WithCancel(ctx)
	results, locator := make(chan lookupResult, 1), p.locator
	p.results, p.cancelLookup, p.retry = results, cancel, nil
	p.lookups.Go(func() {
		defer cancel()
		endpoints, err := locator.Lookup(ctx)
		results <- lookupResult{endpoints, err}
	})
}

func (p *pilot) takeResult(ctx context.Context, r lookupResult) {
	if r.err == nil {
		p.retryAfter = 0
		p.setEndpoints(ctx, r.endpoints)
		return
	}
	if p.retryAfter == 0 && ctx.Err() == nil {
		p.note(zap.WarnLevel, "cannot find the relay's address; still trying", zap.Error(r.err))
	}
	p.retryAfter = min(max(2*p.retryAfter, firstLookupRetry), lastLookupRetry)
	p.retry = time.After(p.retryAfter)
}

func (p *pilot) setEndpoints(ctx context.Context, endpoints []netip.AddrPort) {
	if len(endpoints) == 0 {
		return
	}
	p.endpoints = endpoints
	_ = p.withSession(ctx, func(l *loop, s *session.Session) { s.SetEndpoints(l.now, endpoints) })
	if !p.inUse.IsValid() {
		p.path.SetEndpoint(endpoints[0].Addr())
	}
}

// apply takes a reloaded configuration. New keys or a new controller need a new
// session; new endpoints do not.
func (p *pilot) apply(ctx context.Context, next *config.Config) error {
	old := p.config
	if wanted := p.sessionConfig(next); !reflect.DeepEqual(wanted, p.sessionConfig(old)) {
		wanted.Endpoints = p.endpoints
		if slices.Contains(p.endpoints, p.inUse) {
			wanted.Endpoints = slices.Concat([]netip.AddrPort{p.inUse}, p.endpoints) // the same relay, if it answers
		}
		fresh, err := session.NewClient(wanted, clockNow())
		if err != nil {
			return err
		}
		err = p.withSession(ctx, func(_ *loop, s *session.Session) {
			s.Close()
			p.relay.session, p.relay.config = fresh, relayAsPeer(next)
		})
		if err != nil {
			return err
		}
		p.inUse = netip.AddrPort{}
	}
	p.config = next
	if !slices.Equal(next.Client.Endpoints, old.Client.Endpoints) {
		p.locate(ctx)
	}
	p.log.Info("reloaded")
	return nil
}
