package transport

import (
	"sprouttunnel/internal/wire"
)

const (
	// minFragment is the least room worth a fragment's header.
	minFragment = 64
	// reassemblySlots is how many split packets may be reordered among themselves.
	reassemblySlots = 16
)

// A splitter sends one packet at a time across datagrams.
type splitter struct {
	id     uint32
	packet []byte
	offset int
	number int64
	// These are the packet's handling.
	priority, lane bool
}

func (s *splitter) pending() int { return len(s.packet) - s.offset }
func (s *splitter) abandon()     { s.offset = len(s.packet) }

func (s *splitter) start(packet []byte, number int64, h handling) {
	s.id++
	s.packet, s.offset, s.number, s.priority, s.lane = append(s.packet[:0], packet...), 0, number, h.priority, h.lane
}

// appendNext appends a fragment of at most room bytes to b.
func (s *splitter) appendNext(b []byte, room int) []byte {
	data := s.packet[s.offset:][:min(s.pending(), room-wire.FragmentOverhead)]
	b = wire.AppendFragment(b, wire.Fragment{ID: s.id, Offset: s.offset, Total: len(s.packet), Data: data})
	s.offset += len(data)
	return b
}

// A partial is a packet with some of its fragments.
type partial struct {
	id      uint32
	packet  []byte
	missing int
}

// A reassembler joins fragments. It counts bytes and does not track ranges:
// datagrams are never duplicated, and a peer that sends overlaps only garbles
// its own packet, which starts out as zeros.
type reassembler struct {
	slots []partial
	// slab is fresh memory that packets are cut from. A delivered packet must
	// outlive its slot, and this takes one allocation for many.
	slab []byte
}

// add returns the whole packet's frame once f completes it.
func (r *reassembler) add(f wire.Fragment, drops *dropCounts) (wire.Frame, bool) {
	if f.Total > maxFrame || f.Offset+len(f.Data) > f.Total {
		drops.malformed++
		return wire.Frame{}, false
	}
	if r.slots == nil {
		r.slots = make([]partial, reassemblySlots)
	}
	p := &r.slots[f.ID%reassemblySlots]
	if p.packet != nil && (p.id != f.ID || len(p.packet) != f.Total) {
		drops.incomplete++
		if int32(f.ID-p.id) < 0 {
			return wire.Frame{}, false
		}
		p.packet = nil
	}
	if p.packet == nil {
		if len(r.slab) < f.Total {
			r.slab = make([]byte, 8*maxFrame)
		}
		*p = partial{f.ID, r.slab[:f.Total:f.Total], f.Total}
		r.slab = r.slab[f.Total:]
	}
	if p.missing -= copy(p.packet[f.Offset:], f.Data); p.missing > 0 {
		return wire.Frame{}, false
	}
	whole := p.packet
	p.packet = nil
	frame, rest, err := wire.NextFrame(whole)
	if err != nil || len(rest) > 0 || (frame.Kind != wire.KindPacket && frame.Kind != wire.KindNumbered) {
		drops.malformed++
		return wire.Frame{}, false
	}
	return frame, true
}
