package transport

import (
	"time"

	"sprouttunnel/internal/wire"
)

// unnumbered stands for the number of a packet that has none.
const unnumbered = -1

// A flight is one copy of a numbered packet on its way.
type flight struct {
	number int64
	sentAt time.Duration
	// timeout is half as much again as the path then needed, so that a queue which grows cannot put off a rescue for ever.
	timeout time.Duration
}

// numbers reports whether the packets that a path takes now could need repair.
// A clean link that works alone is spared the bytes and the copying. If its loss
// may be congestion, a transfer must see it and slow down.
func (p *Path) numbers(now time.Duration) bool {
	s, c := &p.out, p.conn
	return c.repair && (c.bonded(now) || s.losses.random(now))
}

// detectLoss follows a report whose receipt covered the numbers below covered.
// A packet is lost if a datagram sent well after it has arrived (RFC 8985).
func (p *Path) detectLoss(covered int64) {
	s, kept := &p.out, &p.conn.kept
	for f := p.oldestFlight(); f != nil && f.number < covered && f.sentAt+reorderSpan <= s.echo+wire.StampUnit; f = p.oldestFlight() {
		kept.lose(s.flights.Pop().number)
	}
}

// oldestFlight returns nil if no packet that is still kept is on its way here.
func (p *Path) oldestFlight() *flight {
	for flights := &p.out.flights; flights.Len() > 0; flights.Pop() {
		if f := flights.At(0); p.conn.kept.find(f.number) != nil {
			return f
		}
	}
	return nil
}

// rescueAt returns when the oldest flight is so late that another path should carry its packet.
func (p *Path) rescueAt() time.Duration {
	f := p.oldestFlight()
	if f == nil || p.conn.carriers < 2 {
		return never
	}
	detour := never
	for _, other := range p.conn.paths {
		if other != p && other.use.carriesAll() {
			detour = min(detour, max(other.usualDelay()-p.usualDelay(), 0))
		}
	}
	return f.sentAt + min(f.timeout, p.replyTimeout()) + detour
}

// runRepairTimers abandons the packets that are too old, forgets work that is
// no longer needed, and takes overdue packets from their paths.
func (c *Conn) runRepairTimers(now time.Duration) {
	if c.resequencer.discardAt() <= now {
		c.discardHeld()
	}
	for c.kept.expiresAt() <= now {
		c.kept.abandon(c.kept.floor)
		for _, p := range c.paths {
			p.out.floorDue = p.use != Standby
		}
	}
	c.kept.nextLost(now, &c.kept.lostPriority)
	c.kept.nextLost(now, &c.kept.lostBulk)
	for _, p := range c.paths {
		p.copyFrom(now, &p.out.copies)
		p.copyFrom(now, &p.out.trials)
		for p.rescueAt() <= now {
			c.kept.lose(p.out.flights.Pop().number)
		}
	}
}

func (c *Conn) discardHeld() {
	c.resequencer.giveUp(c.resequencer.end, func([]byte) { c.drops.expired++ })
}

// appendFloor tells the peer, if it is due, which packets it need not wait for.
func (p *Path) appendFloor(b []byte) []byte {
	kept := &p.conn.kept
	due := p.out.floorDue && kept.peerFloor < kept.floor
	if p.out.floorDue = false; !due {
		return b
	}
	return wire.AppendFloor(b, uint32(kept.floor))
}

// handOver leaves what the path was carrying to the others.
func (p *Path) handOver() {
	s, c := &p.out, p.conn
	p.abandonSplit()
	for s.flights.Len() > 0 {
		c.kept.lose(s.flights.Pop().number)
	}
	s.copies.Clear()
	s.trials.Clear()
	s.floorDue = false
}

func (p *Path) abandonSplit() {
	switch s := &p.out.splitter; {
	case s.pending() == 0:
	case s.number == unnumbered:
		p.conn.drops.incomplete++
	default:
		p.conn.kept.lose(s.number)
	}
	p.out.splitter.abandon()
}
