package tunnel

import (
	"context"
	"slices"
	"sync/atomic"
	"time"

	"go.uber.org/zap"

	"sprouttunnel/internal/hostnet"
	"sprouttunnel/internal/portal"
	"sprouttunnel/internal/status"
)

// A silent link is checked for a portal after a wait that doubles between these
// bounds. Without a portal the checks then stop, so that an outage costs no data.
const (
	firstPortalCheck = time.Second
	lastPortalCheck  = 32 * time.Second
)

// A portalWatch looks for captive portals on the links over which the relay is silent.
type portalWatch struct {
	suspicions chan struct{}
	found      atomic.Pointer[[]status.Portal]
}

// suspect starts the checks afresh. It never blocks.
func (w *portalWatch) suspect() {
	select {
	case w.suspicions <- struct{}{}:
	default:
	}
}

func (cl *client) watchForPortals(ctx context.Context) {
	wait, due := firstPortalCheck, time.After(firstPortalCheck)
	for {
		select {
		case <-ctx.Done():
			return
		case <-cl.portalWatch.suspicions:
			if wait > firstPortalCheck {
				wait, due = firstPortalCheck, time.After(firstPortalCheck)
			}
		case <-due:
			if cl.checkForPortals(ctx) || wait < lastPortalCheck {
				wait = min(2*wait, lastPortalCheck)
				due = time.After(wait)
			}
		}
	}
}

func (cl *client) checkForPortals(ctx context.Context) (anyFound bool) {
	known := cl.portals()
	var found []status.Portal
	silent, _ := cl.linksByAnswer()
	for _, link := range silent {
		c := cl.settings.Load()
		host, _ := hostnet.Look(c.Interface) // Without its resolvers there are still the probes.
		signIn, ok := portal.Detect(ctx, host.Link(link), host.Resolvers(c.Addresses, host.Link(link)))
		if !ok {
			continue
		}
		p := status.Portal{Link: link, SignIn: signIn}
		found = append(found, p)
		if !slices.ContainsFunc(known, func(k status.Portal) bool { return k.Link == link }) {
			cl.log.Warn(p.String(), zap.String("fix", status.PortalFix))
		}
	}
	cl.portalWatch.found.Store(&found)
	return len(found) > 0
}

// portals leaves out those on links over which the relay has since answered.
func (cl *client) portals() []status.Portal {
	found := cl.portalWatch.found.Load()
	if found == nil {
		return nil
	}
	silent, _ := cl.linksByAnswer()
	return slices.DeleteFunc(slices.Clone(*found), func(p status.Portal) bool { return !slices.Contains(silent, p.Link) })
}
