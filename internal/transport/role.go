package transport

import (
	"time"

	"sprouttunnel/internal/ring"
)

const (
	// TCP's bare acknowledgements get ackShare of any path but the one that brings their
	// data, in bursts of ackBurst. Those of a fast download would otherwise fill a slow link.
	ackShare, ackBurst = 0.25, 10 * time.Millisecond
	// Beside a call they get no more than the path's own data would draw: 130 bytes for two datagrams.
	acksPerByte = 0.04
	// A path with under stallingShare of the fastest one's rate adds less to a transfer
	// than a stall costs, so it is left out for stallMemory after each.
	stallingShare, stallMemory = 1.0 / 15, 8 * time.Second
	// A path in startup needs startupShare, since its first window may take many times as long as its rate suggests.
	startupShare = 1.0 / 5
)

// A role is the scheduler's state for one path.
type role struct {
	use Use
	// tooSlow is set for a path that would delay a transfer more than it helps. It then works as a RealTime path does.
	tooSlow bool
	// stalledUntil is when the last stall is forgotten.
	stalledUntil time.Duration
	// callCopies and testCopies number the packets that other paths have sent and
	// this one should too: to protect a call, and to measure this path's rate.
	callCopies, testCopies ring.Queue[int64]
	// acksUntil is when the acknowledgements sent so far will have used up their ackShare.
	acksUntil time.Duration
	// readyAt is when the controller wants to be asked again.
	readyAt time.Duration
}

func (r *role) takesTransfers() bool { return r.use.carriesAll() && !r.tooSlow }

// compare decides whether the path is too slow beside one of the given rate.
func (r *role) compare(now time.Duration, out *sender, fastest float64) {
	if out.stalled(now) {
		r.stalledUntil = now + stallMemory
	}
	var share float64
	if out.status.Startup {
		share = startupShare
	} else if now < r.stalledUntil {
		share = stallingShare
	}
	r.tooSlow = r.use.carriesAll() && out.status.Rate < share*fastest
}

// chargeAck counts an acknowledgement against the rate that they may take.
func (r *role) chargeAck(now time.Duration, size int, rate float64) {
	r.acksUntil = min(max(r.acksUntil, now), now+ackBurst) + min(timeFor(size+countedOverhead, rate), time.Second)
}
