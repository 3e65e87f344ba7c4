package transport

import (
	"runtime"
	"testing"

	"sprouttunnel/internal/memory"
	"sprouttunnel/internal/wire"
)

// confirmAllButOne plays a peer whose receipts always leave out the oldest packet.
func confirmAllButOne(s *retransmitBuffer) {
	for range maxUnacked - 100 {
		if number := s.add(0, ipPacket(1, 0, 60), handling{}); number > s.first {
			s.settle(wire.Range{From: number, To: number + 1})
		}
	}
}

// releaseAllButOne plays a peer that has many packets held, and then only one.
func releaseAllButOne(r *resequencer) {
	const held = 20_000
	for i := range uint32(held) {
		r.add(0, wire.Numbered{Number: 1 + i, Follows: 1, Packet: []byte{0}}, discard)
	}
	r.add(0, wire.Numbered{Number: held + 2, Follows: 1, Packet: []byte{0}}, discard)
	r.add(0, wire.Numbered{Number: 0, Packet: []byte{0}}, discard)
}

func TestConfirmedPacketsBehindAKeptOneAreCharged(t *testing.T) {
	s := &retransmitBuffer{memory: memory.NewAccount(memory.NewBudget(0), maxRepairMemory)}
	if confirmAllButOne(s); s.abandoned == 0 || s.packets.Len() > maxUnacked/16 {
		t.Errorf("with no budget, %d are listed and %d were abandoned", s.packets.Len(), s.abandoned)
	}
	if s.settle(wire.Range{From: s.first, To: s.end()}); s.memory.Used() != 0 {
		t.Errorf("%d bytes did not come back", s.memory.Used())
	}
}

func TestOneHeldPacketKeepsNoRoomForMany(t *testing.T) {
	r := newResequencer()
	if releaseAllButOne(r); len(r.held) != 1 || len(r.followers) != 1 || r.peakHeld > maxIdleHeld {
		t.Errorf("%d are held, with room for %d", len(r.held), r.peakHeld)
	}
}

// BenchmarkRepairTables measures the heap that such a peer leaves beyond what it is charged.
func BenchmarkRepairTables(b *testing.B) {
	heap := func() float64 {
		runtime.GC()
		runtime.GC() // the second empties the pools
		var stats runtime.MemStats
		runtime.ReadMemStats(&stats)
		return float64(stats.HeapAlloc)
	}
	var uncharged float64
	for b.Loop() {
		before := heap()
		s, r := &retransmitBuffer{memory: memory.NewAccount(nil, maxRepairMemory)}, newResequencer()
		confirmAllButOne(s)
		for range 8 {
			newest := s.add(0, ipPacket(1, 0, 60), handling{})
			s.settle(wire.Range{From: s.first, To: newest})
		}
		releaseAllButOne(r)
		uncharged = heap() - before - float64(s.memory.Used()+r.memory.Used())
		runtime.KeepAlive([]any{s, r})
	}
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(uncharged/(1<<10), "KiB")
}
