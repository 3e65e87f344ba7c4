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

// An endpointSelector keeps a client pointed at its relay. It does the slow work that the
// session asks for, and tells the session what happens to the host.
type endpointSelector struct {
	*client
	locator   locator
	endpoints []netip.AddrPort
	// inUse is the endpoint of the present association, if there is one.
	inUse netip.AddrPort
	// unanswered is set once the log has said that the relay does not answer.
	unanswered bool
	churn      churn
	links      linkTable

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

func (es *endpointSelector) run(ctx context.Context) {
	defer es.lookups.Wait()
	es.locate(ctx)
	// The session's timers start even with no address to try, since a proxy may find the relay.
	_ = es.withSession(ctx, func(*loop, *session.Client) {})
	for {
		select {
		case <-ctx.Done():
			return
		case e := <-es.events:
			es.handle(ctx, e)
			es.tellHostOfRelay()
		case r := <-es.results:
			es.takeResult(ctx, r)
		case <-es.retry:
			es.lookUp(ctx)
		case <-es.path.PathChanged():
			if es.followLinks(ctx, true) {
				es.lookUpAfresh(ctx)
				es.note(zap.InfoLevel, "the network changed")
			}
		case <-es.limitsChanged:
			es.obeyLimits(ctx)
		case slept := <-es.resumes:
			es.resume(ctx)
			es.lookUpAfresh(ctx)
			es.note(zap.InfoLevel, "woke from suspend", zap.Duration("slept", slept.Round(time.Second)))
		case request := <-es.reloads:
			request.result <- es.apply(ctx, request.config)
			es.tellHostOfRelay()
		}
	}
}

// note logs a line that the network may have caused.
func (es *endpointSelector) note(level zapcore.Level, message string, fields ...zap.Field) {
	if log, ok := es.relay.logLimit.admit(es.log, clockNow(), linesPerPeer); ok {
		log.Log(level, message, fields...)
	}
}

func (es *endpointSelector) handle(ctx context.Context, e event) {
	endpoint := zap.Stringer("endpoint", e.Endpoint)
	link := zap.String("link", es.links.names[e.Path])
	if es.isTCP(e.Path) {
		route, _ := es.tcp.Last()
		endpoint, link = zap.Stringer("tcp_endpoint", route.Address), zap.String("link", "tcp")
	}
	switch e.Kind {
	case session.EventSwitched:
		es.portalWatch.suspect()
		es.note(zap.InfoLevel, "traffic moves to another link", link, endpoint, zap.String("reason", e.Reason))
		es.settleOn(e.Endpoint)
	case session.EventKeepalive:
		es.note(zap.InfoLevel, "this network forgets an idle tunnel, so the keepalive is now shorter", link, zap.Duration("keepalive", e.Keepalive))
	case session.EventOtherRelay:
		es.note(zap.WarnLevel, "this link reaches a different relay, so the links are used for failover only", link, endpoint,
			zap.String("fix", "list one relay's own address in `endpoints`, not a load balancer's"))
	case session.EventConnected:
		es.note(zap.InfoLevel, "connected", endpoint)
		if es.churn.add(clockNow()) {
			es.log.Warn("the relay keeps dropping the session; another machine may be using the same key",
				zap.String("fix", "give each machine its own file, from `sprouttunnel peer add NAME` on the relay"))
		}
		es.settleOn(e.Endpoint)
	case session.EventRoamed:
		if e.Active {
			es.note(zap.InfoLevel, "moved to another of the relay's addresses", endpoint)
			es.settleOn(e.Endpoint)
		}
	case session.EventSilent:
		es.portalWatch.suspect()
		es.unanswered = true
		es.note(zap.WarnLevel, "the relay has stopped answering; still trying", endpoint)
	case session.EventRecovered:
		es.unanswered = false
		es.note(zap.InfoLevel, "the relay answers again", endpoint)
	case session.EventExpired:
		es.inUse = netip.AddrPort{}
		es.note(zap.WarnLevel, "the session expired; reconnecting", endpoint)
	case session.EventDesynchronized:
		es.note(zap.WarnLevel, "the two ends' byte counts disagree; reconnecting", endpoint)
	case session.EventRefused:
		es.note(zap.ErrorLevel, "cannot connect", endpoint, zap.Error(e.Err))
	case session.EventRebind:
		if es.rebind(ctx, e.Path); !e.Active {
			return
		}
		if !es.unanswered {
			es.unanswered = true
			es.note(zap.WarnLevel, "no answer from the relay; still trying", zap.Stringers("endpoints", es.endpoints),
				zap.String("fix", "check that it runs, lists this client's public key and has its UDP port open; `sprouttunnel doctor` helps"))
		}
		es.lookUp(ctx)
	}
}

func (es *endpointSelector) settleOn(endpoint netip.AddrPort) {
	if es.unanswered = false; endpoint == session.StreamEndpoint {
		return
	}
	es.inUse = endpoint
	es.path.SetEndpoint(endpoint.Addr())
	if err := es.locator.Remember(endpoint); err != nil {
		es.note(zap.WarnLevel, "cannot save the relay's address for a start without DNS", zap.Error(err))
	}
}

// lookUpAfresh is for a new network, on which earlier failures say nothing.
func (es *endpointSelector) lookUpAfresh(ctx context.Context) {
	es.portalWatch.suspect()
	es.resetTCP()
	es.retryAfter = 0
	es.lookUp(ctx)
}

// locate starts with the addresses that need no network, and looks for more.
func (es *endpointSelector) locate(ctx context.Context) {
	es.locator, es.retryAfter = es.newLocator(es.config.Client.Endpoints), 0
	es.setEndpoints(ctx, es.locator.Known())
	es.lookUp(ctx)
}

// lookUp abandons any lookup under way, whose answer may be for another network.
func (es *endpointSelector) lookUp(ctx context.Context) {
	if es.cancelLookup != nil {
		es.cancelLookup()
	}
	ctx, cancel := context.WithCancel(ctx)
	results, locator := make(chan lookupResult, 1), es.locator
	es.results, es.cancelLookup, es.retry = results, cancel, nil
	es.lookups.Go(func() {
		defer cancel()
		endpoints, err := locator.Lookup(ctx)
		results <- lookupResult{endpoints, err}
	})
}

func (es *endpointSelector) takeResult(ctx context.Context, r lookupResult) {
	if r.err == nil {
		es.retryAfter = 0
		es.setEndpoints(ctx, r.endpoints)
		return
	}
	es.search.Store(&search{es.endpoints, r.err})
	if es.retryAfter == 0 && ctx.Err() == nil {
		es.note(zap.WarnLevel, "cannot find the relay's address; still trying", zap.Error(r.err))
	}
	es.retryAfter = min(max(2*es.retryAfter, firstLookupRetry), lastLookupRetry)
	es.retry = time.After(es.retryAfter)
}

func (es *endpointSelector) setEndpoints(ctx context.Context, endpoints []netip.AddrPort) {
	if len(endpoints) == 0 {
		return
	}
	es.endpoints = endpoints
	es.search.Store(&search{endpoints: endpoints})
	es.followLinks(ctx, false)
	if !es.inUse.IsValid() {
		es.path.SetEndpoint(endpoints[0].Addr())
	}
}

// apply takes a reloaded configuration. New keys or a new controller need a new
// session; new endpoints do not.
func (es *endpointSelector) apply(ctx context.Context, next *config.Config) error {
	old := es.config
	if wanted := es.sessionConfig(next); !reflect.DeepEqual(wanted, es.sessionConfig(old)) {
		endpoints := es.endpoints
		if slices.Contains(es.endpoints, es.inUse) {
			endpoints = slices.Concat([]netip.AddrPort{es.inUse}, es.endpoints) // the same relay, if it answers
		}
		fresh, err := session.NewClient(wanted, clockNow())
		if err != nil {
			return err
		}
		err = es.withSession(ctx, func(l *loop, s *session.Client) {
			s.Close()
			fresh.SetPaths(l.now, es.pathConfigs(endpoints)...)
			es.session, es.relay.session, es.relay.config = fresh, es.metered(fresh), relayAsPeer(next)
		})
		if err != nil {
			return err
		}
		es.inUse = netip.AddrPort{}
	}
	es.config = next
	if !slices.Equal(next.Client.Endpoints, old.Client.Endpoints) {
		es.locate(ctx)
	}
	es.log.Info("reloaded")
	return nil
}
