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
	priority, realTime bool
	// These apply to a packet from the fair queue.
	numbered, duplicated, ack bool
	// lane is set for the call lane. A handover is a flow's last packet before it changes
	// lane, and ordered is set for that and the packets that must wait for it.
	lane, handover, ordered bool
}

// next describes what p would send next.
func (s *scheduler) next(p *Path, now time.Duration) (next candidate) {
	if s.inUse == 1 && p.role.use.carriesAll() && !s.bonded(now) && !p.losses.Lossy(now) && !p.out.status.Outweighed && s.unacked.packets.Len() == 0 {
		next = s.head() // the usual case: one clean path
	} else {
		next = s.choose(p, now)
	}
	if rest := p.splitter.pending(); rest > 0 {
		// A priority packet must not be stuck behind the tail of a bulk one.
		h := handling{priority: next.priority || p.splitter.priority, realTime: next.realTime, lane: p.splitter.lane && p.lane.open(now)}
		return candidate{size: rest + wire.FragmentOverhead, handling: h}
	}
	if next.size > 0 && p.lane.inUse() {
		return s.chooseLane(p, now, next)
	}
	return next
}

// choose puts copies and retransmissions before new packets of the same priority.
func (s *scheduler) choose(p *Path, now time.Duration) candidate {
	if p.role.use == Standby {
		return candidate{}
	}
	fresh := s.fresh(p, now)
	if duplicate := s.unacked.nextCopy(now, &p.role.callCopies); duplicate.size > 0 {
		return duplicate
	}
	if lost := s.retransmission(p, now, &s.unacked.lostPriority); lost.size > 0 {
		return lost
	}
	if !fresh.priority {
		if lost := s.retransmission(p, now, &s.unacked.lostBulk); lost.size > 0 {
			return lost
		}
	}
	if fresh.size == 0 || !s.suits(p, now, fresh) {
		return s.unacked.nextCopy(now, &p.role.testCopies)
	}
	if fresh.priority || fresh.ack {
		return fresh
	}
	// Flows with short queues stay off a path that would only delay them.
	backlog := s.backlogNeeded(p, now)
	if backlog == 0 {
		return fresh
	}
	if inner := s.queue.HeadOver(backlog); inner != nil {
		return candidate{size: len(inner) + wire.NumberedOverhead, backlog: backlog, handling: handling{numbered: true}}
	}
	return candidate{}
}

// head describes the fair queue's next packet.
func (s *scheduler) head() (next candidate) {
	if next.size, next.priority = s.queue.Peek(); next.priority {
		_, next.realTime = s.queue.Head()
	}
	return next
}

// fresh is head, with how p would send the packet.
func (s *scheduler) fresh(p *Path, now time.Duration) (next candidate) {
	next = s.head()
	all, lossy := s.numbers(p, now), next.priority && p.losses.Lossy(now)
	if !s.repair || next.size == 0 || (!all && !lossy && s.inUse < 2) {
		return next
	}
	inner, _ := s.queue.Head()
	payload, isTCP := packet.TCPPayload(inner)
	if next.ack = isTCP && !packet.CarriesStream(inner); next.ack {
		// A later acknowledgement replaces a lost one, but TCP reads reordered selective ones as loss.
		next.numbered = s.bulkPaths > 1 && !packet.TCPSegment(inner).PlainAck()
	} else {
		// A download may be sparse for the bond and yet far too much for one of its paths. So it
		// keeps to their pace, unless a call could be waiting behind it.
		next.priority = next.priority && (s.bulkPaths < 2 || payload <= maxMessage || s.queue.PriorityContended())
		next.realTime = next.realTime && next.priority
		next.duplicated = next.realTime && s.inUse > 1 && payload <= maxMessage
		next.numbered = all || next.duplicated || (lossy && !isTCP)
	}
	if next.numbered {
		next.size += wire.NumberedOverhead
	}
	return next
}

// retransmission describes the first of a list of lost packets, if p should resend it.
func (s *scheduler) retransmission(p *Path, now time.Duration, list *ring.Queue[int64]) candidate {
	lost := s.unacked.nextLost(now, list)
	if lost.size == 0 || (s.bulkPaths > 1 && p.out.stalled(now)) || !s.suits(p, now, lost) || (!lost.priority && s.backlogNeeded(p, now) > 0) {
		return candidate{}
	}
	return lost
}
