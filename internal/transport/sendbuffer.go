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
	// maxKept bounds the numbers from the oldest packet kept to the newest.
	maxKept = 1 << 15
	// flowSlots is how many flows are ordered apart. Those that collide wait for each other.
	flowSlots = 1024
)

// A kept is a numbered packet that may have to be sent again.
type kept struct {
	// frame is nil once the packet has arrived or been abandoned.
	frame  *buffer
	sentAt time.Duration
	// flights counts the copies that may yet arrive in time.
	flights int
	// settledTo, once the frame is nil, is a number below which all later ones are too.
	settledTo         int64
	priority, ordered bool
}

func (k *kept) ofUse(now time.Duration) bool { return k.ordered || now-k.sentAt < maxUnorderedAge }

// A sendBuffer numbers packets, and keeps them until they have arrived or are too old.
type sendBuffer struct {
	// packets starts at number floor, with one that is still kept.
	packets ring.Queue[kept]
	floor   int64
	memory  memory.Account
	// peerFloor is the lowest number that the peer still waits for.
	peerFloor int64
	// newest holds one more than the number of each flow's last ordered packet.
	newest *[flowSlots]int64
	// lostPriority and lostBulk are the numbers to send again.
	lostPriority, lostBulk    ring.Queue[int64]
	resent, copied, abandoned uint64
}

func (s *sendBuffer) end() int64 { return s.floor + int64(s.packets.Len()) }

// find returns nil for a packet that is no longer kept.
func (s *sendBuffer) find(number int64) *kept {
	if number < s.floor {
		return nil
	}
	if k := s.packets.At(int(number - s.floor)); k.frame != nil {
		return k
	}
	return nil
}

// add copies a packet and returns its number. Order matters to TCP and to other
// transfers, and not to a call.
func (s *sendBuffer) add(now time.Duration, inner []byte, priority bool) int64 {
	number := s.end()
	n := wire.Numbered{Number: uint32(number), Packet: inner}
	k := kept{sentAt: now, priority: priority, ordered: !priority || packet.TCPSegment(inner) != nil}
	if k.ordered {
		newest := s.newestOf(packet.Classify(inner))
		if distance := number + 1 - *newest; *newest > 0 && distance <= wire.MaxFollows {
			n.Follows = uint16(distance)
		}
		*newest = number + 1
	}
	k.frame = newBuffer(&s.memory, wire.NumberedOverhead+len(inner))
	k.frame.data = wire.AppendNumbered(k.frame.data, n)
	for s.packets.Len() >= maxKept || (s.packets.Len() > 0 && !s.memory.Covered()) {
		s.abandon(s.floor)
	}
	s.packets.Push(k)
	return number
}

func (s *sendBuffer) newestOf(f packet.Flow) *int64 {
	if s.newest == nil {
		s.newest = new([flowSlots]int64)
	}
	return &s.newest[f.Slot(flowSlots)]
}

// settle frees the packets in r. Receipts repeat their ranges, so it skips what it has been over before.
func (s *sendBuffer) settle(r wire.Range) {
	for number, to := max(r.From, s.floor), min(r.To, s.end()); number < to; {
		k := s.packets.At(int(number - s.floor))
		number, k.settledTo = max(number+1, k.settledTo), max(k.settledTo, to)
		if k.frame != nil {
			k.frame.free(&s.memory)
			k.frame = nil
			s.memory.Use(bufferOverhead) // its places in the lists last as long as any older packet
		}
	}
	for s.packets.Len() > 0 && s.packets.At(0).frame == nil {
		s.packets.Pop()
		s.memory.Release(bufferOverhead)
		s.floor++
	}
}

func (s *sendBuffer) abandon(number int64) {
	s.abandoned++
	s.settle(wire.Range{From: number, To: number + 1})
}

// onReceipt frees what has arrived, and returns the number from which on the receipt says nothing.
func (s *sendBuffer) onReceipt(r wire.Receipt) (covered int64) {
	s.peerFloor, covered = max(s.peerFloor, min(r.Floor, s.end())), r.Floor
	s.settle(wire.Range{From: s.floor, To: r.Floor})
	for arrived := range r.Arrived() {
		s.settle(arrived)
		covered = arrived.To
	}
	if !r.Partial {
		return math.MaxInt64
	}
	return covered
}

// lose ends one flight of a packet, and has it sent again if that was the last.
func (s *sendBuffer) lose(number int64) {
	k := s.find(number)
	if k == nil {
		return
	}
	if k.flights--; k.flights > 0 {
		return
	}
	if k.priority {
		s.lostPriority.Push(number)
	} else {
		s.lostBulk.Push(number)
	}
}

// nextLost returns the first packet of a list that is still worth sending again, or nil.
func (s *sendBuffer) nextLost(now time.Duration, lost *ring.Queue[int64]) *kept {
	for ; lost.Len() > 0; lost.Pop() {
		switch k := s.find(*lost.At(0)); {
		case k == nil || k.flights > 0:
		case k.ofUse(now):
			return k
		default:
			s.abandon(*lost.At(0))
		}
	}
	return nil
}

// expiresAt returns when the oldest packet will be abandoned.
func (s *sendBuffer) expiresAt() time.Duration {
	if s.packets.Len() == 0 {
		return never
	}
	return s.packets.At(0).sentAt + maxRepairAge
}
