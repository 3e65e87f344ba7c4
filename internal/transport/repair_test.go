package transport

import (
	"slices"
	"testing"
	"time"

	"pgregory.net/rapid"

	"sprouttunnel/internal/lab/link"
	"sprouttunnel/internal/memory"
	"sprouttunnel/internal/proptest"
	"sprouttunnel/internal/wire"
)

const ms = time.Millisecond

func losing(share float64) link.Config {
	c := steady(20)
	c.Loss = share
	return c
}

func TestRepairAddsNothingToACleanLink(t *testing.T) {
	run := func(repair bool) [2]Stats {
		b := newBundle(t, repair)
		s := b.add(Preferred, steady(20))
		b.add(Standby, steady(20))
		b.stream(2 * time.Second)
		if kept := b.conns[0].unacked.end(); kept != 0 {
			t.Errorf("%d packets were kept", kept)
		}
		return [2]Stats{b.stats(s), s.ends[1].Stats(b.now)}
	}
	if with, without := run(true), run(false); with != without {
		t.Errorf("with repair %+v\nwithout %+v", with, without)
	}
}

func TestRandomLossIsRepairedInOrderAndHoldsNoCall(t *testing.T) {
	for _, mtu := range []int{1500, 1480, 1280} {
		b := newBundle(t, true)
		config := losing(0.03)
		config.MTU = mtu
		s := b.add(Preferred, config)
		b.stream(3 * time.Second)
		b.overtaken = 0
		before := b.stats(s)
		transfer, call := b.stream(4 * time.Second)
		b.run(time.Second)
		if got := b.within(time.Second, transfer); got != len(transfer) || b.overtaken > 0 {
			t.Errorf("MTU %d: %d of %d arrived, %d out of order", mtu, got, len(transfer), b.overtaken)
		}
		// Held behind a repair, a quarter of the call would take over 50 ms.
		if prompt, inTime := b.within(50*ms, call), b.within(200*ms, call); prompt < len(call)*92/100 || inTime < len(call)-1 {
			t.Errorf("MTU %d: of the call's %d, %d were prompt and %d in time", mtu, len(call), prompt, inTime)
		}
		if resent := b.stats(s).Repair.Resent - before.Repair.Resent; resent > uint64(len(transfer)/10) {
			t.Errorf("MTU %d: %d packets were sent again", mtu, resent)
		}
	}
}

func TestRepairCanBeOffForAPathOrAPeer(t *testing.T) {
	for _, offered := range []bool{true, false} {
		b := newBundle(t, offered)
		if s := b.add(Preferred, losing(0.03)); offered {
			s.ends[0].SetReliable(true)
		}
		if b.stream(2 * time.Second); b.conns[0].unacked.end() != 0 {
			t.Errorf("offered %v: packets were numbered", offered)
		}
	}
}

func TestAFullBuffersLossIsLeftToTheTransfer(t *testing.T) {
	b := newBundle(t, true)
	shallow := steady(4)
	shallow.Buffer = 6000
	s := b.add(Preferred, shallow)
	transfer, _ := b.stream(3 * time.Second)
	if stats := b.stats(s); stats.Send.LostBytes == 0 || b.conns[0].unacked.end() > int64(len(transfer)/10) {
		t.Errorf("%d packets were numbered: %+v", b.conns[0].unacked.end(), stats)
	}
}

func TestAStalledPathsPacketsTakeAnother(t *testing.T) {
	span := []link.Span{{From: 2500 * ms, To: 4 * time.Second}}
	outage, blackout := steady(20), steady(20)
	outage.Outages, blackout.Blackouts = span, span
	for _, first := range []link.Config{outage, blackout} {
		b := newBundle(t, true)
		b.add(Bonded, first)
		second := steady(20)
		second.Delay = 35 * ms
		b.add(Bonded, second)
		b.stream(2 * time.Second)
		transfer, call := b.stream(3 * time.Second)
		b.run(time.Second)
		if got := b.within(350*ms, transfer); got != len(transfer) || b.overtaken > 0 {
			t.Errorf("%d of %d arrived in time, %d out of order", got, len(transfer), b.overtaken)
		}
		if got := b.within(100*ms, call); got != len(call) {
			t.Errorf("%d of the call's %d arrived in time", got, len(call))
		}
	}
}

func TestARealTimePathCarriesOnlyTheCall(t *testing.T) {
	b := newBundle(t, true)
	b.add(Preferred, steady(20)) // on which the transfer is slow enough to have priority
	metered := b.add(RealTime, steady(20))
	b.stream(2 * time.Second)
	before := b.stats(metered).Send.Bytes
	_, call := b.stream(2 * time.Second)
	if each := int(b.stats(metered).Send.Bytes-before) / len(call); each < 200 || each > 320 {
		t.Errorf("it carried %d bytes for each of the call's 200", each)
	}
}

func TestPathsThatAppearVanishStallAndReorder(t *testing.T) {
	proptest.Check(t, func(t *rapid.T) {
		b := newBundle(t, true)
		rough := func() link.Config {
			c := steady(rapid.SampledFrom([]float64{0.5, 5, 40}).Draw(t, "rate"))
			c.Delay = rapid.SampledFrom([]time.Duration{ms, 20 * ms, 150 * ms}).Draw(t, "delay")
			c.Loss = rapid.SampledFrom([]float64{0, 0.03, 0.3, 1}).Draw(t, "loss")
			c.Reorder, c.ReorderBy = rapid.SampledFrom([]float64{0, 0.3}).Draw(t, "reordering"), 30*ms
			c.MTU = rapid.SampledFrom([]int{0, 1480, 1000}).Draw(t, "MTU")
			c.Outages = []link.Span{{From: b.now + 100*ms, To: b.now + time.Duration(rapid.IntRange(0, 2500).Draw(t, "stall ms"))*ms}}
			c.Seed = rapid.Uint64().Draw(t, "seed")
			return c
		}
		// Two paths stay bonded, so every packet is numbered and order is promised throughout.
		b.add(Bonded, rough())
		b.add(Bonded, rough())
		uses := rapid.SampledFrom([]Use{Standby, Preferred, RealTime, Bonded})
		for range rapid.IntRange(1, 25).Draw(t, "steps") {
			i := rapid.IntRange(0, len(b.strands)-1).Draw(t, "path")
			switch s := b.strands[i]; rapid.IntRange(0, 6).Draw(t, "event") {
			case 0:
				b.relink(s, rough())
			case 1:
				s.ends[0].Reset(b.now, countedOverhead)
			case 2:
				b.add(uses.Draw(t, "use"), rough())
			case 3:
				if i >= 2 {
					s.setUse(uses.Draw(t, "use"))
				}
			case 4:
				if i >= 2 {
					s.ends[0].Close()
					s.ends[1].Close()
					b.strands = slices.Delete(b.strands, i, i+1)
				}
			}
			for range rapid.IntRange(0, 40).Draw(t, "burst") {
				b.send(firstTransfer+uint16(len(b.sent)%3), 100+len(b.sent)*97%1400)
			}
			b.stream(time.Duration(rapid.IntRange(0, 200).Draw(t, "ms")) * ms)
		}
		for _, s := range b.strands {
			b.relink(s, steady(20))
		}
		b.run(5 * time.Second)
		last := []uint32{b.send(firstTransfer, MTU), b.send(callFlow, 200)}
		b.run(2 * dormantAfter)
		if b.overtaken > 0 || b.within(3*time.Second, last) != len(last) {
			t.Fatalf("%d packets came out of order, and the last took %v and %v", b.overtaken, b.delays[last[0]], b.delays[last[1]])
		}
		if kept, held := b.conns[0].unacked.memory.Used(), b.conns[1].resequencer.memory.Used(); kept+held != 0 || b.deadline() != never {
			t.Fatalf("%d bytes are still kept and %d held, with a deadline of %v", kept, held, b.deadline())
		}
	})
}

func TestAHeldPacketIsReleasedWithoutWordFromTheSender(t *testing.T) {
	r, delivered := resequencer{memory: memory.NewAccount(nil, maxRepairMemory)}, 0
	deliver := func([]byte) { delivered++ }
	r.add(0, wire.Numbered{Number: 1, Follows: 1, Packet: ipPacket(1, 0, 100)}, deliver)
	now := time.Duration(0)
	for delivered == 0 && now < time.Minute {
		now += 10 * ms
		r.expire(now, deliver)
	}
	if now < maxRepairAge || now > 2*maxRepairAge {
		t.Errorf("it was held for %v", now)
	}
}

func TestRepairsMemoryIsBoundedAndComesBack(t *testing.T) {
	b := newBundle(t, true)
	c, delivered := b.conns[0], 0
	const packets = 20_000
	for i := range uint32(packets) {
		for _, size := range []int{60, MTU} {
			c.unacked.add(0, ipPacket(1, i, size), handling{})
		}
		// Each waits for one that never comes.
		c.resequencer.add(0, wire.Numbered{Number: 2*i + 1, Follows: 1, Packet: ipPacket(1, i, MTU)}, func([]byte) { delivered++ })
		if r := &c.resequencer; max(c.unacked.memory.Used(), r.memory.Used()) > maxRepairMemory || len(r.gaps) > maxNumberGaps {
			t.Fatalf("%d bytes kept, %d held, %d gaps", c.unacked.memory.Used(), r.memory.Used(), len(r.gaps))
		}
	}
	if held := len(c.resequencer.held); delivered+held != packets || b.budgetUsed() < maxRepairMemory {
		t.Errorf("%d delivered, %d held, %d bytes of the budget", delivered, held, b.budgetUsed())
	}
	if c.Close(); b.budgetUsed() != 0 {
		t.Errorf("%d bytes of the budget did not come back", b.budgetUsed())
	}
}

// FuzzReceiveOnTwoPaths plays a peer that has the keys and sends any frames. The
// input is a series of them, each after a length and a byte for the path and the pause.
func FuzzReceiveOnTwoPaths(f *testing.F) {
	record := func(frames ...[]byte) (b []byte) {
		for i, frame := range frames {
			b = append(append(b, byte(len(frame)), byte(40+i)), frame...)
		}
		return b
	}
	numbered := func(number uint32, follows uint16) []byte {
		return wire.AppendNumbered(nil, wire.Numbered{Number: number, Follows: follows, Packet: ipPacket(1, number, 28)})
	}
	f.Add(record(numbered(2, 1), numbered(1, 1), numbered(2, 1), numbered(9, 2), wire.AppendFloor(nil, 8)))
	f.Add(record(wire.AppendFragment(nil, wire.Fragment{Total: 35, Data: numbered(1<<31, 7)}), numbered(0, 0),
		wire.AppendFeedback(wire.AppendRandomLoss(wire.AppendReceipt(nil, []wire.Range{{From: 0, To: 1}}, 99)), &wire.Feedback{Settled: 1500, Lost: 20})))
	f.Fuzz(func(t *testing.T, input []byte) {
		b := newBundle(t, true)
		b.add(Bonded, steady(20))
		b.add(Bonded, steady(20))
		for len(input) > 2 {
			size, p := min(int(input[0]), len(input)-2), b.strands[input[1]%2].ends[0]
			b.now += time.Duration(input[1]) * time.Duration(input[1]) * 20 * time.Microsecond
			b.send(firstTransfer, MTU)
			b.send(callFlow, 100)
			plaintext := append(make([]byte, wire.HeaderBytes), input[2:2+size]...)
			wire.Header{Seq: uint32(p.in.ledger.end), Stamp: wire.Stamp(b.now)}.Put(plaintext)
			_ = p.Receive(b.now, plaintext, func(p []byte) {
				if wire.PacketLength(p) != len(p) {
					t.Fatalf("delivered %x", p)
				}
			})
			for polls := 0; b.pollAll(); polls++ {
				if polls > 1000 {
					t.Fatal("Poll never ends")
				}
			}
			if r := &b.conns[0].resequencer; b.deadline() <= b.now || len(r.held) != len(r.followers) || (len(r.gaps) == 0 && len(r.held) > 0) {
				t.Fatalf("deadline %v at %v, %+v", b.deadline(), b.now, r)
			}
			input = input[2+size:]
		}
	})
}
