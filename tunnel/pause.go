package tunnel

import (
	"context"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"go.uber.org/zap"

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
	budget   pauseBudget
	requests chan pauseRequest
	// until is the end of the pause on the session's clock, which runs during suspend, or zero.
	until atomic.Int64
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
				cl.endPause("`sprouttunnel resume`")
				request.result <- nil
				continue
			}
			silent, _ = cl.linksByAnswer()
			request.result <- cl.startPause(request.length)
		case <-poll:
			stillSilent, answering := cl.linksByAnswer()
			switch now := clockNow(); {
			case slices.ContainsFunc(answering, func(link string) bool { return slices.Contains(silent, link) || slices.Contains(silent, "") }):
				cl.endPause("the relay answers")
			case now >= time.Duration(cl.pauser.until.Load()):
				cl.endPause("its time is up")
			case now >= probeAt:
				probeAt = now + pauseProbeInterval
				cl.probePaths(ctx)
			}
			if len(answering) == 0 {
				stillSilent = append(stillSilent, "") // Any link's answer will do, even a new one's.
			}
			silent = stillSilent
		}
	}
}

func (cl *client) startPause(length time.Duration) error {
	host := cl.host.Load()
	if err := host.PauseUntil(time.Now().Add(length)); err != nil {
		_ = host.PauseUntil(time.Time{}) // which cannot fail
		return err
	}
	cl.pauser.until.Store(int64(clockNow() + length))
	cl.log.Warn("paused: "+status.PausedNotice, zap.Duration("at_most", length))
	return nil
}

func (cl *client) endPause(cause string) {
	if cl.pauser.left() > 0 {
		_ = cl.host.Load().PauseUntil(time.Time{}) // which cannot fail
		cl.pauser.until.Store(0)
		cl.pauser.budget.end(clockNow())
		cl.log.Info("the pause has ended, and traffic goes through the tunnel again", zap.String("cause", cause))
	}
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
