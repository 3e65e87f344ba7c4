package tunnel

import (
	"context"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"go.uber.org/zap"

	"sprouttunnel/internal/api"
	"sprouttunnel/internal/hostplan"
	"sprouttunnel/internal/pausebudget"
	"sprouttunnel/internal/session"
	"sprouttunnel/internal/status"
)

const (
	// pausePoll bounds how long a pause outlasts its reason.
	pausePoll = 100 * time.Millisecond
	// pauseProbeInterval keeps silent links dialing, though no packet waits for them.
	pauseProbeInterval = time.Second
)

// A pauser lets a client's traffic out directly for a while. Nothing of a pause is saved.
type pauser struct {
	// asking is held from the check of the budget until the pause is charged to it.
	asking   sync.Mutex
	budget   pausebudget.Budget
	requests chan pauseRequest
	// until is the end of the pause on the session's clock, which runs during suspend, or zero.
	until atomic.Int64
	// link is the one by which the pause leads out. It belongs to servePauses.
	link string
}

type pauseRequest struct {
	length time.Duration
	result chan error
}

func (p *pauser) left() time.Duration {
	if until := p.until.Load(); until != 0 {
		return max(time.Duration(until)-clockNow(), time.Millisecond)
	}
	return 0
}

// pause is an api.Pauser.
func (cl *client) pause(ctx context.Context, length time.Duration) (wasPaused bool, err error) {
	defer cl.onActivity()
	wasPaused, request := cl.pauser.left() > 0, pauseRequest{length, make(chan error, 1)}
	select {
	case cl.pauser.requests <- request:
		return wasPaused, <-request.result
	case <-ctx.Done():
		return wasPaused, errStopped
	}
}

func (cl *client) servePauses(ctx context.Context) {
	var silent []string
	var probeAt time.Duration
	for {
		var poll <-chan time.Time
		if cl.pauser.left() > 0 {
			poll = time.After(pausePoll)
		}
		select {
		case <-ctx.Done():
			return
		case request := <-cl.pauser.requests:
			if request.length == 0 {
				request.result <- cl.endPause("`sprouttunnel resume`")
				continue
			}
			silent, _ = cl.linksByAnswer()
			request.result <- cl.startPause(request.length)
		case <-poll:
			stillSilent, answering := cl.linksByAnswer()
			switch now := clockNow(); {
			case slices.ContainsFunc(answering, func(link string) bool { return slices.Contains(silent, link) || slices.Contains(silent, "") }):
				_ = cl.endPause("the relay answers")
			case now >= time.Duration(cl.pauser.until.Load()):
				_ = cl.endPause("its time is up")
			case now >= probeAt:
				probeAt = now + pauseProbeInterval
				cl.probePaths(ctx)
				cl.followPortal()
			}
			if len(answering) == 0 {
				stillSilent = append(stillSilent, "") // Any link's answer will do, even a new one's.
			}
			silent = stillSilent
		}
	}
}

// leadOut pauses the host towards the link of a portal, if one is known.
func (cl *client) leadOut(length time.Duration) error {
	link := cl.pauser.link
	if portals := cl.portals(); len(portals) > 0 {
		link = portals[0].Link
	}
	err := cl.host.Load().Pause(hostplan.Pause{Until: time.Now().Add(length), Link: link})
	if err == nil {
		cl.pauser.link = link
	}
	return err
}

func (cl *client) startPause(length time.Duration) error {
	if err := cl.leadOut(length); err != nil {
		return fmt.Errorf("cannot pause: %w", err)
	}
	cl.pauser.until.Store(int64(clockNow() + length))
	cl.log.Warn("paused: "+status.PausedNotice, zap.Duration("at_most", length))
	return nil
}

// followPortal is for one that is found only after the pause has begun.
func (cl *client) followPortal() {
	if portals := cl.portals(); len(portals) > 0 && portals[0].Link != cl.pauser.link {
		if err := cl.leadOut(cl.pauser.left()); err != nil {
			cl.reportFailure("lead the pause to the portal", err)
		}
	}
}

// endPause logs its error too.
func (cl *client) endPause(cause string) error {
	if cl.pauser.left() == 0 {
		return nil
	}
	err := cl.host.Load().Resume()
	cl.pauser.link = ""
	cl.pauser.until.Store(0)
	cl.pauser.budget.End(clockNow())
	if err != nil {
		cl.log.Error("the pause has ended, but traffic may not be protected; still trying", zap.String("cause", cause), zap.Error(err))
		return fmt.Errorf("the pause has ended, but traffic may not be protected: %w\nThe daemon keeps trying: see `sprouttunnel status`", err)
	}
	cl.log.Info("the pause has ended, and traffic goes through the tunnel again", zap.String("cause", cause))
	return nil
}

func (cl *client) probePaths(ctx context.Context) {
	_ = cl.withSession(ctx, func(l *loop, s *session.Client) {
		for id := range session.PathID(session.MaxPaths) {
			s.Probe(l.now, id)
		}
	})
}

// linksByAnswer names the links over which the relay is silent, and those over which it answers.
func (cl *client) linksByAnswer() (silent, answering []string) {
	cl.relay.mu.Lock()
	stats := cl.relay.session.Stats(clockNow())
	cl.relay.mu.Unlock()
	for id, p := range stats.Paths {
		unanswered, tcp := p.State == session.PathConnecting || p.State == session.PathSilent, cl.isTCP(session.PathID(id))
		switch {
		case p.State == session.PathAbsent, tcp && unanswered:
		case tcp:
			route, _ := cl.tcp.Last()
			answering = append(answering, route.Link)
		case unanswered:
			silent = append(silent, p.Name)
		default:
			answering = append(answering, p.Name)
		}
	}
	slices.Sort(silent)
	return slices.DeleteFunc(slices.Compact(silent), func(link string) bool { return slices.Contains(answering, link) }), answering
}

// pauseForCaller pauses or resumes, and holds members to the budget while the kill switch is on.
func (cl *client) pauseForCaller(ctx context.Context, length time.Duration, killSwitch bool) (wasPaused bool, err error) {
	cl.pauser.asking.Lock()
	defer cl.pauser.asking.Unlock()
	budget, limited := &cl.pauser.budget, length > 0 && !api.FromRoot(ctx) && killSwitch
	if limited {
		if err := budget.Check(clockNow(), length); err != nil {
			return false, err
		}
	}
	if wasPaused, err = cl.pause(ctx, length); err != nil {
		return wasPaused, err
	}
	if budget.End(clockNow()); limited { // This pause replaces any other.
		budget.Begin(clockNow(), length)
	}
	return wasPaused, nil
}
