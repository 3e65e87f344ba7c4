package transport

import (
	"testing"
	"time"

	"sprouttunnel/internal/congestion"
	"sprouttunnel/internal/lab/link"
	"sprouttunnel/internal/wire"
)

func narrowedTo(mtu int) link.Config {
	c := steady(12)
	c.MTU = mtu
	return c
}

// reckless is a controller without a window.
type reckless struct{ congestion.Sender }

func (reckless) SendAt(now time.Duration, _ congestion.Demand) time.Duration { return now }

// floodIntoTheVoid offers a the given bytes, and loses all that it sends.
func (p *pair) floodIntoTheVoid(bytes int) {
	controller := p.a.out.controller
	p.a.out.controller = reckless{controller}
	buf, packet := make([]byte, MaxPlaintext), ipPacket(1, 0, MTU)
	for range bytes / MTU {
		p.a.conn.Enqueue(p.now+p.a.clock, packet)
		p.a.Poll(p.now+p.a.clock, buf)
	}
	p.a.conn.queue.Flush()
	p.a.out.controller = controller
}

func TestAnOutageCannotWrapTheSequence(t *testing.T) {
	p := newPair(t, "", steady(12), steady(12))
	p.stream(time.Second)
	p.run(time.Second)
	p.floodIntoTheVoid(140 << 20)
	p.stream(3 * time.Second)
	if share, s := p.stream(time.Second), p.stats(p.a); share < 0.95 || s.StaleFeedback != 0 {
		t.Errorf("carried %.2f: %+v", share, s)
	}
}

func TestLossBeyondTheRangeOfItsFieldIsNotReceipt(t *testing.T) {
	p := newPair(t, "", steady(12), steady(12))
	p.stream(time.Second)
	p.run(time.Second)
	p.floodIntoTheVoid(9 << 20)
	for p.a.AwaitingReply() {
		p.run(time.Millisecond)
	}
	if got := p.a.out.report.Received; got > congestion.PacketBytes {
		t.Errorf("%d bytes count as received", got)
	}
}

func TestPathChangesInAnOutageNeverAddUpToNone(t *testing.T) {
	for changes := 1; changes <= 3*wire.Paths; changes++ {
		p := newPair(t, "", steady(12), steady(12))
		for range 2 {
			p.stream(200 * time.Millisecond)
			seen := p.b.in.epoch
			for range changes {
				p.a.Reset(p.now+p.a.clock, countedOverhead)
			}
			if p.stream(200 * time.Millisecond); p.b.in.epoch == seen {
				t.Errorf("the peer missed %d changes", changes)
			}
		}
	}
}

func TestAReportHeldAlmostAPeriodGivesNoRoundTrip(t *testing.T) {
	p := newPair(t, "", steady(12), steady(12))
	p.stream(time.Second)
	p.run(time.Second)
	before := p.stats(p.a).MinRTT
	held := make([]byte, MaxPlaintext)
	p.b.reports.dueAt = p.now + p.b.clock
	held = held[:p.b.Poll(p.now+p.b.clock, held)]
	p.run(66 * time.Second)
	if err := p.a.Receive(p.now+p.a.clock, held, nil); err != nil {
		t.Fatal(err)
	}
	if got := p.stats(p.a).MinRTT; got != before {
		t.Errorf("the base round trip went from %v to %v", before, got)
	}
}

func TestOnlyLastingDisagreementDesynchronizes(t *testing.T) {
	rough := steady(12)
	rough.Loss, rough.Reorder, rough.ReorderBy = 0.1, 0.5, 300*time.Millisecond
	p := newPair(t, "", rough, rough)
	for range 100 {
		if p.stream(100 * time.Millisecond); p.a.Desynchronized() || p.b.Desynchronized() {
			t.Fatal("reordering passed for disagreement")
		}
	}
	p.b.in.ledger.end += 100 << 20 // as the first release does with a late datagram
	if p.stream(desyncTimeout + time.Second); !p.a.Desynchronized() {
		t.Errorf("%+v", p.stats(p.a))
	}
}

func TestACallDoesNotHideABlackHole(t *testing.T) {
	for _, every := range []int{25, 125, 500} { // packets of the call between full ones
		p := newPair(t, "", steady(12), steady(12))
		p.stream(time.Second)
		p.run(2 * time.Second)
		p.a.relink(t, narrowedTo(1400))
		var last uint32
		for i := range 1500 { // 2.2 Mbit/s for 6 s
			if p.send(p.a, 2, 1100); i%every == 0 {
				last = p.send(p.a, 1, MTU)
			}
			p.run(4 * time.Millisecond)
		}
		if got := p.stats(p.a).PathMTU; got > 1400 || got <= 1400-searchPrecision || !p.b.got[last] {
			t.Errorf("one full packet in %d: the MTU is %d, and the last arrived: %v", every, got, p.b.got[last])
		}
	}
}

func TestRandomLossKeepsTheMTU(t *testing.T) {
	lossy := steady(12)
	lossy.Loss = 0.05
	p := newPair(t, "", lossy, lossy)
	p.stream(2 * time.Second)
	for range 200 {
		if p.stream(100 * time.Millisecond); p.stats(p.a).PathMTU != 1500 {
			t.Fatalf("the MTU fell to %d", p.stats(p.a).PathMTU)
		}
	}
}
