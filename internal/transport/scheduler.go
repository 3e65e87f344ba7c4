package transport

import (
	"time"

	"sprouttunnel/fairq"
	"sprouttunnel/internal/congestion"
)

// staleAfter is the wait, here and in the network, after which a priority packet
// that is still held back gives way to a fresher one. It leaves the rest of a
// call's 150 ms (ITU-T G.114) for the path and for the link to recover.
const staleAfter = 30 * time.Millisecond

// A scheduler decides which packet leaves next, on which path, and when.
// Nothing else compares one path with another.
type scheduler struct {
	survey
	queue   *fairq.Queue
	unacked *retransmitBuffer
	// fullAt is the bytes in the fair queue that show that every path is full.
	fullAt int
}

// update follows any change in the paths, their uses or their forecasts.
func (s *scheduler) update() {
	s.recount()
	rate, limit := s.capacity()
	s.fullAt = limit / 2
	s.queue.SetLink(rate, limit)
}

// hasData reports whether any packet waits that p might send.
func (s *scheduler) hasData(p *Path) bool {
	r := &p.role
	waiting := s.queue.Bytes() + s.unacked.lostPriority.Len() + s.unacked.lostBulk.Len()
	return (r.use != Standby && waiting > 0 && (r.use.carriesAll() || r.readyAt != never)) ||
		r.callCopies.Len() > 0 || p.splitter.pending() > 0
}

// sendAt returns when p may send a datagram that would grow to size bytes.
func (s *scheduler) sendAt(p *Path, now time.Duration, size int, h handling) time.Duration {
	if h.lane {
		return p.lane.out.SendAt(now)
	}
	if p.out.sent-p.out.settled >= maxUnsettled {
		return never
	}
	if !h.priority && s.bulkPaths > 1 {
		if at := p.losses.SendAt(now, p.out.latestRTT(), p.out.inFlight()); at > now {
			return at
		}
	}
	return p.out.controller.SendAt(now, congestion.Demand{
		Bytes: min(size, p.mtu.size) + countedOverhead, InFlight: p.out.inFlight(), Priority: h.priority, RealTime: h.realTime,
	})
}

// shed drops the stale priority packets, when p has had to hold one back.
func (s *scheduler) shed(p *Path, now time.Duration) {
	// With several paths, another may yet deliver in time.
	if s.inUse == 1 {
		now += p.out.report.Overdue
	}
	s.queue.Shed(now - staleAfter)
}

// take removes a packet from where it waits. The frame is valid until the next call.
func (s *scheduler) take(p *Path, now time.Duration, next candidate) (frame []byte, number int64) {
	switch next.from {
	case nil:
		if frame, number = s.dequeue(p, now, next), unnumbered; next.numbered {
			number = s.unacked.add(now, frame, next.handling)
		}
		if p.lane.inUse() {
			p.lane.noteLane(now, frame, number, next.handling)
		}
		if !next.numbered {
			return frame, unnumbered
		}
		s.offerCopies(p, now, number, next.handling)
	case &p.role.testCopies:
		// Test copies are not counted in flight, so a slow path never delays a retransmission.
		s.unacked.copied++
		return s.unacked.find(next.from.Pop()).frame.data, unnumbered
	case &p.role.callCopies:
		number = next.from.Pop()
		s.unacked.copied++
	default:
		number = next.from.Pop()
		s.unacked.resent++
	}
	u := s.unacked.find(number)
	u.inFlight++
	return u.frame.data, number
}

func (s *scheduler) dequeue(p *Path, now time.Duration, next candidate) []byte {
	if p.out.packets++; next.ack {
		rate := ackShare * p.out.status.Rate
		if s.queue.RealTime(now) {
			rate = min(rate, acksPerByte*p.in.receivedRate.rate(now))
		}
		p.role.chargeAck(now, next.size, rate)
	}
	if next.backlog > 0 {
		return s.queue.DequeueOver(now, next.backlog)
	}
	return s.queue.Dequeue(now)
}

// offerCopies has other paths copy a packet that leaves on p. A call's goes on the second best.
// A transfer's goes on those that may be faster than they seem, which only load can show.
func (s *scheduler) offerCopies(p *Path, now time.Duration, number int64, h handling) {
	if h.duplicated {
		s.secondBest(p, now).role.callCopies.Push(number)
	} else if !h.priority {
		for _, other := range s.paths {
			if other.role.tooSlow && other.out.status.Startup {
				other.role.testCopies.Push(number)
			}
		}
	}
}

// expire abandons the packets that are too old, clears the lists of those that
// no longer need sending, and takes overdue packets from their paths.
func (s *scheduler) expire(now time.Duration) {
	abandoned := s.unacked.expire(now)
	for _, p := range s.paths {
		if abandoned {
			p.repair.skipDue = p.role.use != Standby
		}
		s.unacked.nextCopy(now, &p.role.callCopies)
		s.unacked.nextCopy(now, &p.role.testCopies)
		for s.reinjectAt(p) <= now {
			s.unacked.lose(p.repair.sent.Pop().number)
		}
	}
}
