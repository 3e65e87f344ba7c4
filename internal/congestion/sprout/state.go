package sprout

import (
	"time"

	"sprouttunnel/internal/congestion/control"
)

// A state is one way of deciding what may be sent.
//
//	From     To       When
//	startup  cruise   The path shows a standing queue, a stall, or a loss that is not chance.
//	cruise   startup  Bulk flows have not filled the link for restartAfter.
//	cruise   drain    A probe is due.
//	compete  drain    A probe is due.
//	drain    compete  Three probes in a row have left a delay that changes, or one has while a rival is suspected.
//	drain    cruise   Any other finding.
//	compete  cruise   Fades have spoiled every probe for some seconds.
type state int

const (
	// startup lets TCP's slow start through untouched. TCP that meets any delay of
	// ours there takes it for the link's limit, and keeps to that for many seconds.
	startup state = iota
	// cruise keeps the carrier's queue within the delay budget.
	cruise
	// drain pauses bulk flows to see what delay remains without them.
	drain
	// compete takes up to half of a queue that other traffic holds. There a flow's
	// rate is its share of the queue, so yielding to delay would only starve it.
	compete
)

// restartAfter is how long a link may go unfilled before its rate counts as
// unknown again. Light traffic shows only that it is fast enough.
const restartAfter = 10 * time.Second

// next takes a report and returns the state that follows.
func (s *Sender) next(r *control.Report) state {
	switch s.state {
	case startup:
		allowed := s.budget
		// The flight after a pause may have waited for the radio to wake, and no larger one has left yet.
		if r.Cut <= s.wokeAt+r.MinRTT {
			allowed += radioCycle
		}
		// A first flight alone can fill the budget of a slow link.
		delayed := min(s.path.queued, r.Queued) > allowed+4*s.params.Slack || r.Overdue > allowed+s.params.PriorityBudget
		if delayed || r.Congested {
			return cruise
		}
		return startup
	case drain:
		if !s.probe.listen(r, &s.path) {
			return drain
		}
	case cruise, compete:
		if s.probe.due(r, s.budget) {
			return drain
		}
	}
	switch {
	case s.probe.rival():
		return compete
	// On a link known to be slow, the initial window alone would upset a call.
	case r.Now-s.limitedAt > restartAfter && r.Queued <= s.budget && (!r.RealTime || s.linkRate() >= initialRate):
		return startup
	default:
		return cruise
	}
}

func (s *Sender) enter(next state, r *control.Report) {
	switch {
	case next == s.state && next == startup:
		// Reports are rarer than TCP's acknowledgements, so the window keeps well ahead.
		s.startupWindow = max(s.startupWindow, min(s.startupWindow+2*float64(r.Received), 3*float64(r.InFlight+r.Received)))
	case next == s.state:
	case next == startup:
		s.startupWindow = initialWindow
	case next == drain:
		s.probe.start(r, &s.path)
	case s.state == startup:
		s.startupWindow, s.limitedAt = 0, r.Now
		s.probe.forget(r.Now)
	}
	s.state = next
}
