package tcp

import (
	"math"
	"slices"
	"testing"
	"time"
)

const (
	ms      = time.Millisecond
	testRTT = 40 * ms
)

// A path joins two ends in steps of a millisecond, with no limit on its rate unless perMilli is set.
type path struct {
	now      time.Duration
	sender   *Sender
	receiver *Receiver
	stats    Stats
	// tamper may change a segment, and returns false to drop it.
	tamper   func(*Segment) bool
	perMilli int
	segments []timed[Segment]
	acks     []timed[Ack]
	sentAt   []time.Duration
	acked    int
}

type timed[T any] struct {
	due   time.Duration
	value T
}

func newPath(buffer int) *path {
	p := &path{perMilli: math.MaxInt, tamper: func(*Segment) bool { return true }}
	p.sender = NewSender(Config{RTT: testRTT, Buffer: buffer, ECN: true}, &p.stats, func(s Segment) {
		if p.sentAt = append(p.sentAt, p.now); p.tamper(&s) {
			p.segments = append(p.segments, timed[Segment]{p.now + testRTT/2, s})
		}
	})
	p.receiver = NewReceiver(func(a *Ack) {
		p.acked++
		p.acks = append(p.acks, timed[Ack]{p.now + testRTT/2, *a})
	})
	return p
}

func (p *path) run(d time.Duration) {
	for end := p.now + d; p.now < end; {
		p.now += ms
		for n := 0; n < p.perMilli && len(p.segments) > 0 && p.segments[0].due <= p.now; n++ {
			p.receiver.Receive(p.now, p.segments[0].value)
			p.segments = p.segments[1:]
		}
		for ; len(p.acks) > 0 && p.acks[0].due <= p.now; p.acks = p.acks[1:] {
			p.sender.Receive(p.now, &p.acks[0].value)
		}
		p.sender.Tick(p.now)
		p.receiver.Tick(p.now)
	}
}

func (p *path) dropOnce(seqs ...int64) {
	p.tamper = func(s *Segment) bool {
		i := slices.Index(seqs, s.Seq)
		if i >= 0 {
			seqs = slices.Delete(seqs, i, i+1)
		}
		return i < 0
	}
}

// steady returns an endless transfer in congestion avoidance with a window of 100.
func steady() *path {
	p := newPath(10_000)
	p.sender.window, p.sender.threshold, p.sender.cubic.peak = 100, 100, 100
	p.sender.Write(0, Unlimited)
	p.run(5 * testRTT)
	return p
}

func TestSlowStartDoubles(t *testing.T) {
	p := newPath(10_000)
	p.sender.Write(0, Unlimited)
	p.run(4 * testRTT)
	if p.sender.Window() != 160 {
		t.Errorf("window %d after four round trips", p.sender.Window())
	}
}

func TestSpacedSegmentsAreAcknowledgedInPairs(t *testing.T) {
	p := newPath(10_000)
	p.perMilli = 1
	p.sender.Write(0, quickAcks+1001)
	p.run(3 * time.Second)
	if want := quickAcks + 501; p.acked != want || p.sender.Deadline() != Never {
		t.Errorf("%d acknowledgements, want %d", p.acked, want)
	}
}

func TestHyStartLeavesSlowStartWithoutLoss(t *testing.T) {
	p := newPath(10_000)
	p.perMilli = 1
	p.sender.Write(0, Unlimited)
	p.run(time.Second)
	if got := p.sender.threshold; got < 30 || got > 120 {
		t.Errorf("slow start ended at %d segments on a path that holds 40", got)
	}
}

func TestSeveralLossesInAWindowCostOneReduction(t *testing.T) {
	p := steady()
	next := p.sender.board.next()
	p.dropOnce(next+5, next+6, next+30, next+50, next+70)
	for p.sender.phase == open {
		p.run(ms)
	}
	before := p.sender.priorWindow
	p.run(3 * testRTT)
	if s := p.stats; s.Reductions != 1 || s.Retransmits != 5 || s.Timeouts != 0 || p.receiver.Delivered() < next+100 {
		t.Errorf("%+v, %d delivered", s, p.receiver.Delivered())
	}
	if share := float64(p.sender.Window()) / float64(before); share < 0.69 || share > 0.78 {
		t.Errorf("the window kept %.2f of its size", share)
	}
}

func TestCubicReturnsToItsPeakAfterK(t *testing.T) {
	var c cubic
	window := c.reduce(1000)
	k := time.Duration(math.Cbrt(300/cubicC) * float64(time.Second))
	for now := time.Duration(0); now < k; now += 100 * ms {
		for range window / 2 {
			window = c.grow(now, window, 2)
		}
		if now == 4500*ms && (window < 950 || window > 970) {
			t.Errorf("half way, the window is %d, want 7/8 of the way back", window)
		}
	}
	if window < 995 || window > 1005 {
		t.Errorf("after %v the window is %d, want 1000", k, window)
	}
}

func TestAProbeRepairsALostTail(t *testing.T) {
	p := newPath(100)
	p.dropOnce(7, 8, 9)
	p.sender.Write(0, 10)
	p.run(minTimeout + 2*testRTT)
	if p.receiver.Delivered() != 10 || p.stats.Timeouts != 0 || p.sender.Deadline() != Never {
		t.Errorf("%d delivered, %+v", p.receiver.Delivered(), p.stats)
	}
}

func TestTimeoutsBackOffAndARealOneIsNotUndone(t *testing.T) {
	p := steady()
	p.tamper = func(*Segment) bool { return false }
	p.run(5 * time.Second)
	last := p.sentAt[len(p.sentAt)-3:]
	if first, second := last[1]-last[0], last[2]-last[1]; (second-2*first).Abs() > 2*ms || p.sender.Window() != 1 {
		t.Errorf("waited %v and then %v with window %d", first, second, p.sender.Window())
	}
	stalled := p.receiver.Delivered()
	p.dropOnce()
	p.run(5 * time.Second)
	if p.receiver.Delivered() < stalled+1000 || p.stats.Undone != 0 {
		t.Errorf("went from %d to %d, %+v", stalled, p.receiver.Delivered(), p.stats)
	}
}

func TestATimeoutInAnOutageIsUndone(t *testing.T) {
	p := steady()
	before := p.sender.Window()
	p.perMilli = 0
	p.run(time.Second)
	p.perMilli = 3
	p.run(2 * testRTT)
	if s := p.stats; s.Timeouts != 2 || s.Undone != 1 || s.Retransmits != 2 || p.sender.Window() < before {
		t.Errorf("window %d, was %d; %+v", p.sender.Window(), before, s)
	}
}

func TestLossesBehindAnOutageAreRepairedWithoutAnotherTimeout(t *testing.T) {
	p := steady()
	p.perMilli = 0
	p.run(time.Second)
	p.segments = slices.Delete(p.segments, 10, len(p.segments)-5)
	stalled, timeouts := p.receiver.Delivered(), p.stats.Timeouts
	p.perMilli = 3
	p.run(10 * testRTT)
	if p.receiver.Delivered() < stalled+300 || p.stats.Timeouts != timeouts {
		t.Errorf("went from %d to %d, %+v", stalled, p.receiver.Delivered(), p.stats)
	}
}

func TestAMarkReducesWithoutResending(t *testing.T) {
	p := steady()
	marked := p.sender.board.next()
	p.tamper = func(s *Segment) bool {
		s.CE = s.Markable && s.Seq == marked
		return true
	}
	p.run(6 * testRTT)
	if s := p.stats; s.Reductions != 1 || s.Retransmits != 0 || p.sender.Window() > 80 || p.receiver.congested {
		t.Errorf("window %d, %+v", p.sender.Window(), s)
	}
}

func TestAnUnusedWindowStopsGrowingAndShrinksWhenIdle(t *testing.T) {
	p := newPath(50)
	p.sender.Write(0, 5000)
	p.run(10 * time.Second)
	if got := p.sender.Window(); got < 50 || got >= 150 || p.receiver.Delivered() != 5000 {
		t.Errorf("a buffer of 50 segments gave a window of %d", got)
	}
	if p.sender.Write(p.now, 100); p.sender.Window() != initialWindow {
		t.Errorf("after a pause the window is %d", p.sender.Window())
	}
}

func TestEveryPatternOfLossEndsInDelivery(t *testing.T) {
	for every := 4; every < 40; every++ {
		p, count := newPath(300), 0
		p.tamper = func(*Segment) bool {
			count++
			return count%every != 0 && count%97 > 4
		}
		p.sender.Write(0, 500)
		p.run(time.Minute)
		if b := p.sender.board; p.receiver.Delivered() != 500 || b.count != [3]int{} {
			t.Errorf("losing every %dth: %d delivered, counts %v", every, p.receiver.Delivered(), b.count)
		}
	}
}
