package transport

import (
	"testing"
	"time"

	"pgregory.net/rapid"

	"sprouttunnel/internal/memory"
	"sprouttunnel/internal/proptest"
	"sprouttunnel/internal/wire"
)

func keeping(packets int) *retransmitBuffer {
	s := &retransmitBuffer{memory: memory.NewAccount(nil, 1<<30)}
	for range packets {
		s.add(0, ipPacket(1, 0, 28), handling{priority: true})
	}
	return s
}

func TestSettlingFreesExactlyItsRange(t *testing.T) {
	proptest.Check(t, func(t *rapid.T) {
		const packets = 40
		s, settled, numbers := keeping(packets), map[int64]bool{}, rapid.Int64Range(-2, packets+2)
		for range 12 {
			from := numbers.Draw(t, "from")
			r := wire.Range{From: from, To: from + numbers.Draw(t, "length")/3}
			s.settle(r)
			for n := range int64(packets) {
				if settled[n] = settled[n] || r.From <= n && n < r.To; settled[n] != (s.find(n) == nil) {
					t.Fatalf("after %v, packet %d is kept: %v", r, n, settled[n])
				}
			}
		}
	})
}

func TestARepeatedSackSkipsWhatItSettled(t *testing.T) {
	s := keeping(maxUnacked)
	s.settle(wire.Range{From: 1, To: maxUnacked})
	tripwire := s.packets.At(maxUnacked / 2)
	tripwire.frame = newBuffer(&s.memory, 1)
	for from := range int64(100) {
		s.settle(wire.Range{From: 1 + from, To: maxUnacked})
	}
	if tripwire.frame == nil {
		t.Error("it walked the range again")
	}
}

func TestAVanishedPeersBuffersAreFreed(t *testing.T) {
	b := newBundle(t, true)
	far := steady(4)
	far.Delay = 60 * ms
	strands := []*strand{b.add(Bonded, steady(4)), b.add(Bonded, far)}
	held := &b.conns[1].resequencer
	for b.stream(time.Second); len(held.held) == 0; {
		b.stream(2 * ms)
	}
	for _, s := range strands {
		b.relink(s, losing(1))
	}
	packets := uint64(len(held.held))
	b.run(dormantAfter)
	used := b.conns[0].unacked.memory.Used() + held.memory.Used()
	if expired := strands[0].ends[1].Stats(b.now).Drops.Expired; used != 0 || expired != packets {
		t.Errorf("%d bytes are in use, and %d of %d packets were counted", used, expired, packets)
	}
}
