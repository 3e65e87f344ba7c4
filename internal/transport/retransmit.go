package transport

import (
	"math"
	"time"

	"sprouttunnel/internal/memory"
	"sprouttunnel/internal/packet"
	"sprouttunnel/internal/ring"
	"sprouttunnel/internal/wire"
)

const (
	// maxRepairAge is how long a transfer's packet is kept. By then TCP has sent its own copy.
	maxRepairAge = time.Second
	// maxUnorderedAge is the age after which a call's packet is not sent again:
	// its 150 ms (ITU-T G.114) are over.
	maxUnorderedAge = 150 * time.Millisecond
	// maxUnacked bounds the numbers from the oldest packet kept to the newest.
	maxUnacked = 1 << 15
	// flowSlots is how many flows are ordered apart. Those that collide wait for each other.
	flowSlots = 1024
)

// An unackedPacket is a numbered packet that may have to be sent again.
type unackedPacket struct {
	// frame is nil once the packet has arrived or been abandoned.
	frame  *buffer
	sentAt time.Duration
	// inFlight counts the copies that may yet arrive in time.
	inFlight int
	// settledTo, once the frame is nil, is the end of the run of freed packets that starts here.
	settledTo                   int64
	priority, realTime, ordered bool
}

func (u *unackedPacket) worthResending(now time.Duration) bool {
	return u.ordered || now-u.sentAt < maxUnorderedAge
}

// A retransmitBuffer numbers packets, and keeps them until they have arrived or are too old.
type retransmitBuffer struct {
	// packets starts at number first, with one that is still kept.
	packets ring.Queue[unackedPacket]
	first   int64
	memory  memory.Account
	// cumulativeAck is the lowest number that the peer still waits for.
	cumulativeAck int64
	// newest holds one more than the number of each flow's last ordered packet.
	newest *[flowSlots]int64
	// lostPriority and lostBulk are the numbers to send again.
	lostPriority, lostBulk    ring.Queue[int64]
	resent, copied, abandoned uint64
}

func (s *retransmitBuffer) end() int64 { return s.first + int64(s.packets.Len()) }

// find returns nil for a packet that is no longer kept.
func (s *retransmitBuffer) find(number int64) *unackedPacket {
	if number < s.first {
		return nil
	}
	if u := s.packets.At(int(number - s.first)); u.frame != nil {
		return u
	}
	return nil
}

// add copies a packet and returns its number. Order matters to TCP and to other
// transfers, and to a call only while it changes lane.
func (s *retransmitBuffer) add(now time.Duration, inner []byte, h handling) int64 {
	number := s.end()
	n := wire.Numbered{Number: uint32(number), Packet: inner}
	u := unackedPacket{sentAt: now, priority: h.priority, realTime: h.realTime, ordered: h.ordered || !h.priority || packet.TCPSegment(inner) != nil}
	if u.ordered {
		newest := s.newestOf(packet.Classify(inner))
		if distance := number + 1 - *newest; *newest > 0 && distance <= wire.MaxFollows {
			n.Follows = uint16(distance)
		}
		*newest = number + 1
	}
	u.frame = newBuffer(&s.memory, wire.NumberedOverhead+len(inner))
	u.frame.data = wire.AppendNumbered(u.frame.data, n)
	for s.packets.Len() >= maxUnacked || (s.packets.Len() > 0 && !s.memory.Covered()) {
		s.abandon(s.first)
	}
	s.packets.Push(u)
	return number
}

func (s *retransmitBuffer) newestOf(f packet.Flow) *int64 {
	if s.newest == nil {
		s.newest = new([flowSlots]int64)
	}
	return &s.newest[f.Slot(flowSlots)]
}

// settle frees the packets in r. Acknowledgements repeat their ranges, so it skips those that it has freed.
func (s *retransmitBuffer) settle(r wire.Range) {
	for number, to := max(r.From, s.first), min(r.To, s.end()); number < to; {
		u := s.packets.At(int(number - s.first))
		number, u.settledTo = max(number+1, u.settledTo), max(u.settledTo, to)
		if u.frame != nil {
			u.frame.free(&s.memory)
			u.frame = nil
			s.memory.Use(bufferOverhead) // its slots in the lists stay until every older packet is freed
		}
	}
	for s.packets.Len() > 0 && s.packets.At(0).frame == nil {
		s.packets.Pop()
		s.memory.Release(bufferOverhead)
		s.first++
	}
}

func (s *retransmitBuffer) abandon(number int64) {
	s.abandoned++
	s.settle(wire.Range{From: number, To: number + 1})
}

// onSack frees what a selective acknowledgement lists, and returns the first number that it does not cover.
func (s *retransmitBuffer) onSack(r wire.Receipt) (covered int64) {
	s.cumulativeAck, covered = max(s.cumulativeAck, min(r.Floor, s.end())), r.Floor
	s.settle(wire.Range{From: s.first, To: r.Floor})
	for arrived := range r.Arrived() {
		s.settle(arrived)
		covered = arrived.To
	}
	if !r.Partial {
		return math.MaxInt64
	}
	return covered
}

// lose notes that one copy of a packet is lost, and queues a retransmission if no other is in flight.
func (s *retransmitBuffer) lose(number int64) {
	u := s.find(number)
	if u == nil {
		return
	}
	if u.inFlight--; u.inFlight > 0 {
		return
	}
	if u.priority {
		s.lostPriority.Push(number)
	} else {
		s.lostBulk.Push(number)
	}
}

// nextLost describes the first of a list of lost packets that is still worth sending again.
func (s *retransmitBuffer) nextLost(now time.Duration, lost *ring.Queue[int64]) candidate {
	for ; lost.Len() > 0; lost.Pop() {
		switch u := s.find(*lost.At(0)); {
		case u == nil || u.inFlight > 0:
		case u.worthResending(now):
			return u.candidate(lost)
		default:
			s.abandon(*lost.At(0))
		}
	}
	return candidate{}
}

// nextCopy describes the first of a list of packets that left on another path a moment ago.
func (s *retransmitBuffer) nextCopy(now time.Duration, copies *ring.Queue[int64]) candidate {
	for ; copies.Len() > 0; copies.Pop() {
		if u := s.find(*copies.At(0)); u != nil && now-u.sentAt < staleAfter {
			return u.candidate(copies)
		}
	}
	return candidate{}
}

func (u *unackedPacket) candidate(from *ring.Queue[int64]) candidate {
	return candidate{size: len(u.frame.data), from: from, handling: handling{priority: u.priority}}
}

// expire abandons the packets that are too old to resend, and reports whether any had reached maxRepairAge.
func (s *retransmitBuffer) expire(now time.Duration) (expired bool) {
	for ; s.expiresAt() <= now; expired = true {
		s.abandon(s.first)
	}
	s.nextLost(now, &s.lostPriority)
	s.nextLost(now, &s.lostBulk)
	return expired
}

// expiresAt returns when the oldest packet will be abandoned.
func (s *retransmitBuffer) expiresAt() time.Duration {
	if s.packets.Len() == 0 {
		return never
	}
	return s.packets.At(0).sentAt + maxRepairAge
}
