package transport

import (
	"encoding/binary"
	"testing"
	"time"

	"pgregory.net/rapid"

	"sprouttunnel/forecast"
	"sprouttunnel/internal/congestion"
	"sprouttunnel/internal/lab/link"
	"sprouttunnel/internal/proptest"
	"sprouttunnel/internal/wire"
)

func TestSmallPacketsShareADatagramThatAddsEightBytes(t *testing.T) {
	p := newPair(t, "", steady(12), steady(12))
	for range 5 {
		p.send(p.a, 1, 100)
	}
	if n := p.a.Poll(p.a.clock, make([]byte, MaxPlaintext)); n != 508 {
		t.Errorf("the datagram has %d bytes", n)
	}
}

func TestAnIdleConnFallsSilent(t *testing.T) {
	forEachController(t, func(t *testing.T, controller string) {
		p := newPair(t, controller, steady(12), steady(12))
		p.stream(time.Second)
		p.run(9 * time.Second)
		if p.a.Deadline() != congestion.Never || p.b.Deadline() != congestion.Never || p.a.AwaitingReply() {
			t.Errorf("deadlines %v and %v remain", p.a.Deadline(), p.b.Deadline())
		}
	})
}

func TestAVanishedPeerStopsTheTimersAndAReturnReopensTheWindow(t *testing.T) {
	forEachController(t, func(t *testing.T, controller string) {
		p := newPair(t, controller, steady(12), steady(12))
		p.stream(time.Second)
		dead := steady(12)
		dead.MTU = 1
		p.a.relink(t, dead)
		p.stream(6 * time.Second) // until even a call is held
		for range 5000 {
			p.send(p.a, 1, MTU)
		}
		p.run(dormantAfter + time.Second)
		if s := p.stats(p.a); p.a.Deadline() != congestion.Never || s.QueuedBytes != 0 || s.Drops.Expired == 0 {
			t.Fatalf("deadline %v, %+v", p.a.Deadline(), s)
		}
		p.a.relink(t, steady(12))
		id := p.send(p.a, 1, MTU)
		if p.run(2 * time.Second); !p.b.got[id] {
			t.Error("the window stayed shut")
		}
	})
}

func TestHeartbeatsThinOutWithoutReportsExceptForThePapersEngines(t *testing.T) {
	for controller, want := range map[string]int{"copa": 5, "sprout-classic": 20, "sprout-ewma": 20} {
		p := newPair(t, controller, steady(12), steady(12))
		p.stream(time.Second)
		dead := steady(12)
		dead.MTU = 1
		p.b.relink(t, dead)
		p.stream(2 * time.Second)
		before := p.a.datagrams
		if p.stream(time.Second); p.a.datagrams-before != want {
			t.Errorf("%s sent %d datagrams in a second, want %d", controller, p.a.datagrams-before, want)
		}
	}
}

func TestEveryByteIsAccountedForAndTheWindowReopens(t *testing.T) {
	proptest.Check(t, func(t *rapid.T) {
		rough := func(name string) link.Config {
			c := steady(rapid.SampledFrom([]float64{0.3, 3, 30}).Draw(t, name+" rate"))
			c.Loss = rapid.SampledFrom([]float64{0, 0.05, 0.4}).Draw(t, name+" loss")
			c.Reorder = rapid.SampledFrom([]float64{0, 0.3}).Draw(t, name+" reordering")
			c.ReorderBy = time.Duration(rapid.IntRange(1, 40).Draw(t, name+" reorder ms")) * time.Millisecond
			c.MTU = rapid.SampledFrom([]int{0, 1400, 1280, 900}).Draw(t, name+" MTU")
			c.Seed = rapid.Uint64().Draw(t, name+" seed")
			return c
		}
		p := newPair(t, rapid.SampledFrom(congestion.Names(false)).Draw(t, "controller"), rough("forth"), rough("back"))
		for range rapid.IntRange(1, 30).Draw(t, "steps") {
			e := rapid.SampledFrom([]*end{p.a, p.b}).Draw(t, "end")
			if rapid.IntRange(0, 19).Draw(t, "roam") == 10 {
				e.Reset(p.now+e.clock, countedOverhead)
			}
			flow, size := rapid.Uint16Range(1, 3).Draw(t, "flow"), rapid.IntRange(28, 1500).Draw(t, "size")
			for range rapid.IntRange(1, 40).Draw(t, "burst") {
				p.send(e, flow, size)
			}
			p.run(time.Duration(rapid.IntRange(0, 300).Draw(t, "pause ms")) * time.Millisecond)
		}
		p.a.relink(t, steady(12))
		p.b.relink(t, steady(12))
		p.run(8 * time.Second)
		for _, dir := range [][2]*end{{p.a, p.b}, {p.b, p.a}} {
			from, to := dir[0], dir[1]
			id := p.send(from, 9, 500)
			if p.run(2 * time.Second); !to.got[id] {
				t.Fatalf("the window stayed shut: %+v", p.stats(from))
			}
			s, r := p.stats(from), p.stats(to).Receive
			if s.Send.Packets+s.Drops.QueueLimit+s.Drops.Expired+s.Drops.QueueMemory != uint64(len(from.sent)) {
				t.Fatalf("%d packets went in: %+v", len(from.sent), s)
			}
			if from.AwaitingReply() || r.Bytes+r.LostBytes+uint64(s.InFlight) < s.Send.Bytes {
				t.Fatalf("sent %+v, received %+v", s, r)
			}
		}
	})
}

func TestReorderingWithinTenMillisecondsIsNotLoss(t *testing.T) {
	forth := steady(50)
	forth.Reorder, forth.ReorderBy = 0.3, 8*time.Millisecond
	p := newPair(t, "", forth, steady(50))
	p.stream(2 * time.Second)
	if lost := p.stats(p.b).Receive.LostBytes; lost != 0 {
		t.Errorf("%d bytes were written off", lost)
	}
}

func TestPathMTUIsFoundEachWayAndFollowsChanges(t *testing.T) {
	narrow := func(mtu int) link.Config { c := steady(12); c.MTU = mtu; return c }
	p := newPair(t, "", narrow(1500), narrow(1350))
	for range 100 {
		p.send(p.b, 1, MTU)
		p.run(20 * time.Millisecond)
	}
	if got := p.stats(p.b).PathMTU; got > 1350 || got <= 1350-searchPrecision || len(p.a.got) < 95 {
		t.Errorf("the way back has MTU %d and carried %d packets", got, len(p.a.got))
	}
	for _, mtu := range []int{1500, 1400, 1280, 1000} {
		p.a.relink(t, narrow(mtu))
		p.stream(5 * time.Second)
		if share, got := p.stream(time.Second), p.stats(p.a).PathMTU; got > mtu || got <= mtu-searchPrecision || share < 0.95 {
			t.Errorf("path of %d: found %d, carried %.2f", mtu, got, share)
		}
	}
	p.a.relink(t, narrow(1500))
	p.run(raiseInterval)
	if p.stream(time.Second); p.stats(p.a).PathMTU != 1500 {
		t.Errorf("the MTU stayed at %d", p.stats(p.a).PathMTU)
	}
}

func TestANarrowPathClampsArrivingSYNs(t *testing.T) {
	forth := steady(12)
	forth.MTU = 1280
	p := newPair(t, "", forth, steady(12))
	p.stream(2 * time.Second)
	syn := []byte{0x45, 0, 0, 44, 9: 6, 32: 0x60, 0x02, 40: 2, 4, 5, 0x64}
	p.a.conn.accept(p.a.Path, p.now+p.a.clock, wire.Frame{Kind: wire.KindPacket, Body: syn}, false, func([]byte) {})
	if mss := binary.BigEndian.Uint16(syn[42:]); mss != 1280-60-40 {
		t.Errorf("MSS %d", mss)
	}
}

func TestANewPathResetsBothEnds(t *testing.T) {
	p := newPair(t, "", steady(100), steady(100))
	p.stream(time.Second)
	far := steady(10)
	far.Delay = 150 * time.Millisecond
	p.a.relink(t, far)
	p.b.relink(t, far)
	p.b.Reset(p.now+p.b.clock, countedOverhead)
	p.send(p.b, 1, 100)
	p.stream(time.Second)
	if got := p.stats(p.a).MinRTT; got < 295*time.Millisecond || got > 310*time.Millisecond {
		t.Errorf("the base round trip is %v", got)
	}
}

func TestImpossibleFeedbackIsIgnored(t *testing.T) {
	p := newPair(t, "", steady(12), steady(12))
	p.stream(time.Second)
	before := p.stats(p.a)
	b := make([]byte, wire.HeaderBytes)
	wire.Header{Seq: uint32(p.b.out.sent), Stamp: wire.Stamp(p.now + p.b.clock)}.Put(b)
	b = wire.AppendFeedback(b, &wire.Feedback{Settled: uint32(p.a.out.sent + 1), Forecast: forecast.Forecast{7: 1 << 30}})
	if err := p.a.Receive(p.now+p.a.clock, b, nil); err != nil {
		t.Fatal(err)
	}
	if s := p.stats(p.a); s.Send.Forecast != before.Send.Forecast || s.InFlight != before.InFlight || s.StaleFeedback != before.StaleFeedback+1 {
		t.Errorf("%+v", s)
	}
}

func TestByteCountsWrap(t *testing.T) {
	p := newPair(t, "", steady(12), steady(12))
	const start = 1<<32 - 100_000
	p.a.out.sent, p.a.out.settled, p.a.out.awaited, p.b.in.ledger.end = start, start, start, start
	p.stream(time.Second)
	if share := p.stream(time.Second); share < 0.99 || p.stats(p.b).Receive.LostBytes != 0 {
		t.Errorf("carried %.2f: %+v", share, p.stats(p.b))
	}
}

// FuzzReceive plays a peer that has the key and sends anything. The input is a
// series of plaintexts, each after a length and a pause.
func FuzzReceive(f *testing.F) {
	record := func(plaintexts ...[]byte) (b []byte) {
		for _, p := range plaintexts {
			b = append(append(b, byte(len(p)), 40), p...)
		}
		return b
	}
	header := func(seq uint32) []byte {
		b := make([]byte, wire.HeaderBytes)
		wire.Header{Seq: seq}.Put(b)
		return b
	}
	whole := ipPacket(1, 1, 60)
	f.Add(uint8(0), record(
		wire.AppendFragment(header(0), wire.Fragment{ID: 1, Total: 60, Data: whole[:30]}),
		wire.AppendFragment(header(200), wire.Fragment{ID: 1, Offset: 30, Total: 60, Data: whole[30:]})))
	for controller := range uint8(len(congestion.Names(false))) {
		f.Add(controller, record(append(header(0), whole...), wire.AppendProbeAck(header(120), MaxPlaintext),
			wire.AppendFeedback(header(300), &wire.Feedback{Settled: 1000, Lost: 3, Forecast: forecast.Forecast{7: 1e6}})))
	}
	f.Fuzz(func(t *testing.T, controller uint8, input []byte) {
		names := congestion.Names(false)
		conn, err := New(Config{Settings: congestion.Settings{Controller: names[int(controller)%len(names)]}}, 0)
		if err != nil {
			t.Fatal(err)
		}
		c, buf, full := conn.AddPath(0, countedOverhead), make([]byte, MaxPlaintext), ipPacket(1, 0, MTU)
		for now := time.Duration(0); len(input) > 2; {
			size := min(int(input[0]), len(input)-2)
			now += time.Duration(input[1]) * time.Duration(input[1]) * 20 * time.Microsecond
			c.conn.Enqueue(now, full)
			_ = c.Receive(now, append([]byte(nil), input[2:2+size]...), func(p []byte) {
				if wire.PacketLength(p) != len(p) {
					t.Fatalf("delivered %x", p)
				}
			})
			for polls := 0; c.Poll(now, buf) > 0; polls++ {
				if polls > 1000 {
					t.Fatal("Poll never ends")
				}
			}
			if c.Deadline() <= now || len(c.in.ledger.gaps) > maxGaps+1 || c.Stats(now).InFlight < 0 {
				t.Fatalf("deadline %v at %v, %+v", c.Deadline(), now, c.Stats(now))
			}
			input = input[2+size:]
		}
	})
}

func BenchmarkPacketBothEnds(b *testing.B) {
	p := newPair(b, "", steady(12), steady(12))
	buf, packet := make([]byte, MaxPlaintext), ipPacket(1, 0, MTU)
	b.ReportAllocs()
	for now := 2000 * time.Hour; b.Loop(); now += 20 * time.Microsecond {
		p.a.conn.Enqueue(now, packet)
		for _, dir := range [][2]*end{{p.a, p.b}, {p.b, p.a}} {
			for n := dir[0].Poll(now, buf); n > 0; n = dir[0].Poll(now, buf) {
				_ = dir[1].Receive(now, buf[:n], func([]byte) {})
			}
		}
	}
}
