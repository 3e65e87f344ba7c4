package transport

import (
	"time"

	"sprouttunnel/internal/packet"
	"sprouttunnel/internal/ring"
	"sprouttunnel/internal/wire"
)

// maxMessage is the most TCP payload that is duplicated. More is a slow download
// or a film, which a metered link must be spared.
const maxMessage = 512

// A candidate is the packet that a path would send next. Its size is zero if there is none.
type candidate struct {
	// size is that of its frame.
	size int
	// from, if set, is the list that starts with its number. Otherwise it is the fair queue's next.
	from *ring.Queue[int64]
	// backlog, if not zero, passes over the flows with less, as fairq's HeadOver does.
	backlog int
	handling
}

// A handling is how a packet is sent. It stands apart so that a candidate has
// few enough fields for the compiler to keep it in registers.
type handling struct {
	priority bool
	// These apply to a packet from the fair queue.
	numbered, duplicated, ack bool
}

// aloneAndClean reports whether the path has only to send what the fair queue gives it.
func (p *Path) aloneAndClean(now time.Duration) bool {
	c := p.conn
	return c.inUse == 1 && p.use.carriesAll() && !c.bonded(now) && now >= p.out.losses.lossyUntil && c.kept.packets.Len() == 0
}

// choose returns what the path should send next: copies and repairs go before
// new packets of the same priority.
func (p *Path) choose(now time.Duration) candidate {
	c := p.conn
	if p.use == Standby {
		return candidate{}
	}
	fresh := p.fresh(now)
	if duplicate := p.copyFrom(now, &p.out.copies); duplicate.size > 0 {
		return duplicate
	}
	if repair := p.repairFrom(now, &c.kept.lostPriority); repair.size > 0 {
		return repair
	}
	if !fresh.priority {
		if repair := p.repairFrom(now, &c.kept.lostBulk); repair.size > 0 {
			return repair
		}
	}
	switch {
	case fresh.size == 0 || !p.suits(now, fresh):
		return p.copyFrom(now, &p.out.trials)
	case fresh.priority || fresh.ack:
		return fresh
	default:
		return p.spill(now, fresh)
	}
}

// spill keeps the flows with short queues off a path that would only delay them.
func (p *Path) spill(now time.Duration, fresh candidate) candidate {
	backlog := p.backlogNeeded(now)
	if backlog == 0 {
		return fresh
	}
	if inner := p.conn.queue.HeadOver(backlog); inner != nil {
		return candidate{size: len(inner) + wire.NumberedOverhead, backlog: backlog, handling: handling{numbered: true}}
	}
	return candidate{}
}

// fresh describes the fair queue's next packet.
func (p *Path) fresh(now time.Duration) (next candidate) {
	c := p.conn
	next.size, next.priority = c.queue.Peek()
	all, lossy := p.numbers(now), next.priority && now < p.out.losses.lossyUntil
	if !c.repair || next.size == 0 || (!all && !lossy && c.inUse < 2) {
		return next
	}
	inner, realTime := c.queue.Head()
	payload, isTCP := packet.TCPPayload(inner)
	if next.ack = isTCP && !packet.CarriesStream(inner); next.ack {
		// The next one replaces a lost one. But TCP takes selective ones out of order for loss.
		next.numbered = c.carriers > 1 && !packet.TCPSegment(inner).PlainAck()
	} else {
		// A download may be sparse for the bond and yet far too much for one of its paths. So it
		// keeps to their pace, unless a call could be waiting behind it.
		next.priority = next.priority && (c.carriers < 2 || payload <= maxMessage || c.queue.PriorityContended())
		next.duplicated = realTime && c.inUse > 1 && payload <= maxMessage
		next.numbered = all || next.duplicated || (lossy && !isTCP)
	}
	if next.numbered {
		next.size += wire.NumberedOverhead
	}
	return next
}

// copyFrom describes the first of a list of packets that left on another path a moment ago.
func (p *Path) copyFrom(now time.Duration, copies *ring.Queue[int64]) candidate {
	for ; copies.Len() > 0; copies.Pop() {
		if k := p.conn.kept.find(*copies.At(0)); k != nil && now-k.sentAt < staleAfter {
			return k.candidate(copies)
		}
	}
	return candidate{}
}

func (p *Path) repairFrom(now time.Duration, lost *ring.Queue[int64]) candidate {
	k := p.conn.kept.nextLost(now, lost)
	if k == nil || (p.conn.carriers > 1 && p.stalled(now)) {
		return candidate{}
	}
	if repair := k.candidate(lost); p.suits(now, repair) && (k.priority || p.backlogNeeded(now) == 0) {
		return repair
	}
	return candidate{}
}

func (k *kept) candidate(from *ring.Queue[int64]) candidate {
	return candidate{size: len(k.frame.data), from: from, handling: handling{priority: k.priority}}
}
