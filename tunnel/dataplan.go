package tunnel

import (
	"cmp"
	"context"
	"fmt"
	"slices"

	"go.uber.org/zap"

	"sprouttunnel/config"
	"sprouttunnel/internal/dataplan"
	"sprouttunnel/internal/hostnet"
	"sprouttunnel/internal/session"
	"sprouttunnel/internal/session/links"
	"sprouttunnel/internal/status"
	"sprouttunnel/internal/stream"
)

// dataUseFile is in the state directory.
const dataUseFile = "data-use.json"

func (cl *client) limits() *dataplan.Limits { return cl.meter.Load().Limits() }

// limited excludes the links that may carry nothing, which keeps lookups, TCP and portal checks off them too.
func (cl *client) limited(c *config.Config) *config.Config {
	return c.WithoutInterfaces(cl.limits().Withheld)
}

// tcpRoutes tries the links with the fewest limits first.
func (cl *client) tcpRoutes(c *config.Config) func(context.Context) ([]stream.Route, error) {
	find := stream.Routes(c)
	return func(ctx context.Context) ([]stream.Route, error) {
		routes, err := find(ctx)
		routes = slices.DeleteFunc(routes, func(r stream.Route) bool { return cl.limits().Withholds(r.Link) })
		slices.SortStableFunc(routes, func(a, b stream.Route) int { return cmp.Compare(cl.limits().Of(a.Link), cl.limits().Of(b.Link)) })
		return routes, err
	}
}

// followLimits applies each change of the limits until ctx ends.
func (cl *client) followLimits(ctx context.Context) {
	for {
		select {
		case <-ctx.Done():
			return
		case <-cl.meter.Load().Changed():
			cl.applyLimits()
		}
	}
}

func (cl *client) applyLimits() {
	cl.configuring.Lock()
	defer cl.configuring.Unlock()
	c := cl.limited(cl.file)
	if !slices.Equal(c.Client.ExcludeInterfaces, cl.settings.Load().Client.ExcludeInterfaces) {
		if err := cl.host.Load().Configure(hostnet.OptionsOf(c)); err != nil {
			cl.log.Warn("cannot change the host for a data cap", zap.Error(err))
		}
		if cl.settings.Store(c); cl.tcp != nil {
			cl.tcp.Renew(cl.tcpRoutes(c))
		}
	}
	select {
	case cl.limitsChanged <- struct{}{}:
	default:
	}
}

// obeyLimits gives the session its links anew, and moves TCP off a link that has a limit.
func (es *endpointSelector) obeyLimits(ctx context.Context) {
	changed := es.followLinks(ctx, false)
	if es.tcp != nil {
		route, _ := es.tcp.Last()
		changed = changed || es.limits().Withholds(route.Link) || es.limits().Of(route.Link) != links.Unlimited
	}
	if changed {
		es.lookUpAfresh(ctx)
	}
}

func (cl *client) describeDataPlans(s *status.Snapshot, relay *status.Peer) {
	meter := cl.meter.Load()
	if meter == nil {
		return
	}
	s.DataPlans = meter.Plans()
	for i, path := range relay.Paths {
		_, relay.Paths[i].Metered = s.PlanOf(cl.linkUnder(path.Name))
	}
	if withheld := meter.Limits().Withheld; len(withheld) > 0 && cl.linkless.Load() && relay.Reason != "" {
		relay.Reason = fmt.Sprintf("%s has reached its data cap: connect another link, or raise `cap` and reload", withheld[0])
	}
}

// linkUnder returns the interface that carries the path of that name.
func (cl *client) linkUnder(path string) string {
	if cl.tcp == nil || path != session.StreamName {
		return path
	}
	route, _ := cl.tcp.Last()
	return route.Link
}

func (cl *client) metered(s *session.Client) session.Session {
	return &dataplan.Session{Client: s, Meter: &cl.meter, LinkUnder: cl.linkUnder, Dropped: func() { cl.loops[0].drops.add(dropDataCap, 1) }}
}
