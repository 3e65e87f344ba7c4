package tunnel

import (
	"context"
	"sync/atomic"
	"time"

	"sprouttunnel/internal/direct"
	"sprouttunnel/internal/session/links"
	"sprouttunnel/internal/status"
)

// directPoll is how often a busy or stranded client asks whether its relay answers.
const directPoll = 200 * time.Millisecond

// A directWatch carries out on_relay_down = "direct". It sleeps while the loop does.
type directWatch struct {
	// on says that traffic goes direct.
	on     atomic.Bool
	asleep atomic.Bool
	woken  chan struct{}
}

// wake costs one atomic load unless the watch is asleep.
func (w *directWatch) wake() {
	if w.asleep.Load() && w.asleep.Swap(false) {
		select {
		case w.woken <- struct{}{}:
		default:
		}
	}
}

func (cl *client) goDirectWhenDown(ctx context.Context) {
	var decision direct.Switch
	for w := &cl.direct; ; {
		w.asleep.Store(true) // Before looking, so that no change is missed.
		cl.relay.mu.Lock()
		answers := cl.session.Answers()
		cl.relay.mu.Unlock()
		now, allowed := time.Now(), cl.settings.Load().Client.DirectWhenDown
		cl.setDirect(decision.Observe(now, allowed && cl.hasFreeLink(), answers))
		if decision.TakeProbe(now) {
			cl.probePaths(ctx)
		}
		select {
		case <-ctx.Done():
			return
		case <-time.After(directPoll):
		}
		if decision.Settled() {
			select {
			case <-ctx.Done():
			case <-w.woken:
			}
		}
	}
}

// hasFreeLink reports a link for direct traffic. One at its data cap will not do, since only the tunnel enforces that.
func (cl *client) hasFreeLink() bool {
	link := cl.host.Load().WayOut()
	return link != "" && !cl.limits().Withholds(link) && cl.limits().Of(link) != links.CallsOnly
}

func (cl *client) setDirect(on bool) {
	if on == cl.direct.on.Load() {
		return
	}
	cl.host.Load().SetDirect(on)
	cl.direct.on.Store(on)
	if cl.onActivity(); on {
		cl.log.Warn(status.DirectNotice)
	} else {
		cl.log.Info("new connections go through the tunnel again")
	}
}
