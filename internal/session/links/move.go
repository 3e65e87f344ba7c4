package links

import (
	"fmt"
	"time"
)

// A Cause is why traffic left a path. The values appear in the status JSON.
type Cause string

// The causes of a move.
const (
	Gone      Cause = "gone"
	Silent    Cause = "silent"
	Loss      Cause = "loss"
	Delay     Cause = "delay"
	Rate      Cause = "rate"
	Preferred Cause = "preferred"
)

// measured reports a cause that a trial has shown, on a path that still worked.
func (c Cause) measured() bool { return c == Loss || c == Delay || c == Rate }

// A Move is a change of the active path. The zero value is none.
type Move struct {
	At       time.Duration
	From, To string
	Cause    Cause

	// left and found are the qualities of the two paths, if Cause is a measured one.
	left, found quality
	// spares is set if From has a stricter limit than To.
	toStream, spares bool
}

// Reason explains the move to people.
func (m Move) Reason() string {
	var reason string
	switch m.Cause {
	case Gone:
		return m.From + " went away"
	case Silent:
		return m.From + " stopped answering"
	case Preferred:
		if m.spares {
			return m.From + "'s data is limited, and " + m.To + " works"
		}
		return m.To + " is preferred, and works"
	case Loss:
		reason = fmt.Sprintf("%s lost %.0f%% of round trips, and %s %.0f%%", m.From, 100*m.left.loss, m.To, 100*m.found.loss)
	case Delay:
		reason = fmt.Sprintf("a round trip took %d ms on %s, and %d ms on %s", m.left.delay.Milliseconds(), m.From, m.found.delay.Milliseconds(), m.To)
	case Rate:
		reason = fmt.Sprintf("%s delivered %.2f Mbit/s, and %s %.2f", m.From, 8*m.left.rate/1e6, m.To, 8*m.found.rate/1e6)
	}
	if m.toStream {
		reason += ", so this network seems to throttle UDP"
	}
	return reason
}
