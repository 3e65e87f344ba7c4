package transport

import (
	"time"

	"sprouttunnel/internal/wire"
)

const (
	// freeLag is the difference in delay between paths that is mere jitter.
	freeLag = 10 * time.Millisecond
	// TCP's bare acknowledgements get ackShare of any path but the one that brings their
	// data, in bursts of ackBurst. Those of a fast download would otherwise fill a slow link.
	ackShare, ackBurst = 0.25, 10 * time.Millisecond
	// Beside a call they get no more than the path's own data would draw: 130 bytes for two datagrams.
	acksPerByte = 0.04
)

// takesTransfers is false also for a minor path, which works as a RealTime one does.
func (p *Path) takesTransfers() bool { return p.use.carriesAll() && !p.minor }

// suits reports whether the path should carry a packet. It leaves it to a path
// that would deliver it sooner and can send it now, or that is worth the wait.
func (p *Path) suits(now time.Duration, next candidate) bool {
	if !p.takesTransfers() && (!next.priority || (!next.duplicated && p.stalled(now))) {
		return false
	}
	for _, other := range p.conn.paths {
		if other == p || other.use == Standby || !other.outranks(now, p, next.handling) {
			continue
		}
		worthWaiting := !next.duplicated && !other.stalled(now) && (p.stalled(now) || !p.takesTransfers())
		if worthWaiting || other.sendAt(now, wire.HeaderBytes+next.size, next.priority) <= now {
			return false
		}
	}
	return true
}

// outranks reports whether p is the better of two paths for a packet.
func (p *Path) outranks(now time.Duration, other *Path, h handling) bool {
	if p.takesTransfers() != other.takesTransfers() {
		return p.takesTransfers()
	}
	if stalled := p.stalled(now); stalled != other.stalled(now) {
		return !stalled
	}
	return p.cost(now, h) < other.cost(now, h)
}

// cost is the delay by which paths are ranked for a packet.
func (p *Path) cost(now time.Duration, h handling) time.Duration {
	switch delay := p.delay(now); {
	case h.ack && p.acksUntil > now+ackBurst && p != p.conn.busiest:
		return delay + dormantAfter
	case !h.priority && p.out.losses.random(now):
		return delay + p.replyTime() // some packet ahead in the transfer will have needed a repair
	default:
		return delay
	}
}

// backlogNeeded returns how long a transfer's queue must be for it to gain by this
// path. All that follows a packet waits for it, so it must arrive before a nearer
// path could have emptied that queue.
func (p *Path) backlogNeeded(now time.Duration) (bytes int) {
	var bulk handling
	for _, nearer := range p.conn.paths {
		if nearer != p && nearer.outranks(now, p, bulk) {
			lag := p.cost(now, bulk) - nearer.cost(now, bulk) - freeLag
			bytes = max(bytes, int(nearer.out.status.Rate*lag.Seconds()))
		}
	}
	return bytes
}

func (p *Path) chargeAck(now time.Duration, size int) {
	rate := ackShare * p.out.status.Rate
	if p.conn.queue.RealTime(now) {
		rate = min(rate, acksPerByte*p.in.receivedRate.rate(now))
	}
	p.acksUntil = min(max(p.acksUntil, now), now+ackBurst) + min(timeFor(size+countedOverhead, rate), time.Second)
}

// duplicate has the best other path send a copy of a packet.
func (p *Path) duplicate(now time.Duration, number int64) {
	var best *Path
	for _, other := range p.conn.paths {
		if other != p && other.use != Standby && (best == nil || other.delay(now) < best.delay(now)) {
			best = other
		}
	}
	best.out.copies.Push(number)
}

// tryMinorPaths offers a transfer's packet to the paths that may be faster than they
// seem. Only load can show that, and with copies the transfer need not wait for them.
func (c *Conn) tryMinorPaths(number int64) {
	for _, p := range c.paths {
		if p.minor && p.out.status.Startup {
			p.out.trials.Push(number)
		}
	}
}
