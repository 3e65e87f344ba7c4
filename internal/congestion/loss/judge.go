// Package loss decides whether a path's packet loss is random or congestion,
// and sets the one limit on sending that follows.
//
// Most congestion needs no limit here: the transfers inside the tunnel see the
// loss and slow down. Two kinds do. A policer drops without queueing, so delay
// gives no warning. And a bond repairs its losses, so transfers never see them.
//
// The receiver's Witness gathers evidence, and the sender's Judge decides.
// Neither reads a clock or is safe for concurrent use.
package loss

import (
	"time"

	"sprouttunnel/internal/congestion/control"
	"sprouttunnel/internal/wire"
)

const (
	// memory is how long a verdict stands. Rarer losses than that cost TCP little.
	memory = 30 * time.Second
	// randomRun isolated losses in a row show that a path loses at random.
	randomRun = 2
)

// Evidence is what a Judge needs to know beside a report.
type Evidence struct {
	// Isolated is the finding of the peer's Witness.
	Isolated bool
	// Competing is Status.Competing. The loss is then a rival's doing, and not a policer's.
	Competing bool
	// Hidden is set if the tunnel repairs the loss for a transfer that has more to send.
	Hidden bool
	// Reliable is set if the path runs over TCP, which leaves nothing to repair.
	Reliable bool
}

// A Judge follows the losses of one direction of a path.
type Judge struct {
	// lossyUntil is when the last loss is forgotten, and randomUntil the verdict that loss is random.
	lossyUntil, randomUntil time.Duration
	// run counts the isolated losses in a row.
	run     int
	policer policerTest
	limit   limit
}

// NewJudge returns a Judge that has seen no loss.
func NewJudge(now time.Duration) Judge { return Judge{lossyUntil: now, randomUntil: now} }

// Lossy reports whether the path has lately lost anything that repair could replace.
func (j *Judge) Lossy(now time.Duration) bool { return now < j.lossyUntil }

// Random reports whether the path loses at random, so that transfers need not see its losses.
func (j *Judge) Random(now time.Duration) bool { return now < j.randomUntil }

// Observe takes every report, and writes the verdict to its Congested, RateLimit and PriorityLimit.
func (j *Judge) Observe(r *control.Report, e Evidence) {
	lost := r.Lost > wire.LostUnit // less is the rounding of a lost MTU probe
	if lost && !e.Reliable {
		j.remember(r.Now, e.Isolated)
	}
	r.Congested = lost && !e.Isolated && !j.Random(r.Now)

	switch {
	case j.limit.policed && (e.Competing || r.Now-j.limit.cutAt > policerMemory):
		j.limit = limit{}
	case !j.limit.policed && (j.Random(r.Now) || !j.Lossy(r.Now)):
		j.limit = limit{}
	}
	// A window already answers every loss, so the test would only cut twice.
	if e.Competing || j.limit.isWindow() {
		j.policer = policerTest{}
	} else {
		j.policer.observe(r, e.Isolated, &j.limit)
	}
	if j.limit.policed {
		r.RateLimit = j.limit.window(r.Now, time.Second)
		r.PriorityLimit = max(r.RateLimit, j.limit.peak) // the cut may only be a test, which should not hurt a call
	} else if r.Congested && e.Hidden && !e.Reliable {
		j.limit.cutWindow(r)
	}
}

func (j *Judge) remember(now time.Duration, isolated bool) {
	j.lossyUntil = now + memory
	if j.run++; !isolated {
		j.run = 0
	} else if j.run >= randomRun || j.Random(now) {
		j.randomUntil = now + memory
	}
}

// Sent records a datagram that left on a path with the given round trip.
func (j *Judge) Sent(now, rtt time.Duration, bytes int) {
	if j.limit.isWindow() {
		j.limit.pace(now, rtt, bytes)
	}
}

// SendAt returns when a datagram whose loss would be hidden may leave. It stands in
// for the transfer's own response to loss, so it applies under every controller.
func (j *Judge) SendAt(now, rtt time.Duration, inFlight int64) time.Duration {
	switch {
	case !j.limit.isWindow():
		return now
	case float64(inFlight) >= j.limit.window(now, rtt):
		return control.Never
	default:
		return j.limit.pacedUntil
	}
}
