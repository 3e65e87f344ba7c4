package transport

import (
	"slices"
	"time"
)

// A Use says what this end sends on a path.
type Use uint8

// The uses.
const (
	// Standby takes no packets. It receives, and answers with reports.
	Standby Use = iota
	// Preferred carries everything.
	Preferred
	// RealTime carries a copy of real-time flows.
	RealTime
	// Bonded shares everything with the Preferred and the other Bonded paths.
	Bonded
)

func (u Use) carriesAll() bool { return u == Preferred || u == Bonded }

// A Path is one way to the peer, with its own byte counts, window, forecast,
// baseline and MTU. The peer has a Path that is its other end.
type Path struct {
	conn     *Conn
	use      Use
	reliable bool
	overhead int
	// minor is set for a carrier that would hold a transfer back more than it helps, and
	// doubtUntil is when its last stall is forgotten.
	minor      bool
	doubtUntil time.Duration

	out sender
	in  receiver
	mtu prober

	// epoch counts this end's resets in its headers, and peerEpoch the peer's.
	// seenEpoch is the last of this end's that the peer has reported on.
	epoch, peerEpoch, seenEpoch uint8
	ignored                     reportRun
	// activeAt is when a datagram last arrived or the use changed.
	activeAt time.Duration
	// polledAt is the latest time that Poll has seen.
	polledAt time.Duration
	// acksUntil is when the acknowledgements sent so far will have had their ackShare of the path.
	acksUntil time.Duration
	counts    counts
}

// AddPath returns a new Preferred path. overhead is the bytes around a
// plaintext on its link.
func (c *Conn) AddPath(now time.Duration, overhead int) *Path {
	p := &Path{conn: c, use: Preferred, overhead: overhead, polledAt: now, activeAt: now, acksUntil: now}
	p.out.dataAt = now - paperLinger
	c.paths = append(c.paths, p)
	p.forget(now)
	return p
}

// SetUse chooses what this end sends on the path. The others send again what a
// path had in flight when it gives up its work. Without Config.Repair only one
// path may be in use.
func (p *Path) SetUse(use Use) {
	if use == p.use {
		return
	}
	if use == Standby || (p.use.carriesAll() && !use.carriesAll()) {
		p.handOver()
	}
	p.use, p.activeAt = use, max(p.activeAt, p.polledAt)
	p.conn.surveyPaths()
}

// SetReliable says whether the path repairs its own losses, as TCP does.
func (p *Path) SetReliable(on bool) { p.reliable = on }

// Reset forgets the rate, delay and MTU of both directions, and has the peer
// do the same. Byte counts and queues remain.
func (p *Path) Reset(now time.Duration, overhead int) {
	p.overhead = overhead
	p.epoch = p.nextEpoch()
	p.forget(now)
}

func (p *Path) forget(now time.Duration) {
	c := p.conn
	p.out.startEpoch(now, c.scheme.Sender(c.settings, now))
	p.in.startEpoch(c.scheme.Receiver(c.settings, now))
	p.mtu, p.doubtUntil = newProber(p.overhead), now
	c.surveyPaths()
}

// AwaitingReply reports whether packets were sent that the peer has yet to
// report on. It does so within 200 ms of their arrival.
func (p *Path) AwaitingReply() bool { return p.out.awaited > p.out.settled }

// Close takes the path out of its Conn. Only Stats may follow.
func (p *Path) Close() {
	c := p.conn
	c.paths = slices.DeleteFunc(c.paths, func(other *Path) bool { return other == p })
	p.SetUse(Standby)
}
