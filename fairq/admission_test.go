package fairq

import (
	"testing"
	"time"
)

const (
	ms = time.Millisecond
	// A bench's link carries one packet of this size each millisecond.
	benchPacket = 1200
	benchRate   = benchPacket * 1000
)

// A source offers packets to a bench, and hears when one of its own is served or dropped.
type source struct {
	// share is the part of the link that a fixed-rate source sends, in frames 20 ms apart.
	// It grows by growth each second.
	share, growth float64
	// window, if set, makes it a transfer with so many packets in flight over a round trip
	// of rtt. The window grows and falls as Reno's does.
	window float64
	rtt    time.Duration
	start  time.Duration

	owed            float64
	sent, settled   int
	acks            []time.Duration
	cutAfter        int
	served, ahead   int
	lastWithoutLead time.Duration
}

// play runs the sources for a time, and counts from the given instant on.
func play(sources []*source, from, until time.Duration) *Queue {
	q := New(nil)
	q.SetLink(benchRate, 160*benchPacket)
	for now := ms; now < until; now += ms {
		for id, s := range sources {
			for ; len(s.acks) > 0 && s.acks[0] <= now; s.acks = s.acks[1:] {
				s.owed, s.window = s.owed+1+1/s.window, s.window+1/s.window
			}
			if now == s.start+ms {
				s.owed += s.window
			}
			if now > s.start && now%(20*ms) == 0 {
				s.owed, s.share = s.owed+20*s.share, s.share*(1+s.growth/50)
			}
			for ; s.owed >= 1; s.owed-- {
				s.sent++
				q.Enqueue(now, udp(id, s.sent, benchPacket))
			}
		}
		size, priority := q.Peek()
		if size == 0 {
			continue
		}
		id, n := identify(q.Dequeue(now))
		s := sources[id]
		if s.window > 4 && n > s.settled+1 && n > s.cutAfter {
			s.owed, s.window, s.cutAfter = s.owed-0.3*s.window, 0.7*s.window, s.sent
		}
		for ; s.window > 0 && s.settled < n; s.settled++ {
			s.acks = append(s.acks, now+s.rtt)
		}
		if !priority {
			s.lastWithoutLead = now
		}
		if now >= from {
			if s.served++; priority {
				s.ahead++
			}
		}
	}
	return q
}

func transfers(n int, rtt time.Duration) (sources []*source) {
	for range n {
		sources = append(sources, &source{window: float64(rtt/ms+120) / float64(n), rtt: rtt})
	}
	return sources
}

func TestACallTakesFirstPlaceBesideAnyNumberOfTransfers(t *testing.T) {
	for _, flows := range []int{1, 4, 8, 32} {
		for _, share := range []float64{0.05, 0.12, 0.15, 0.22, 0.3, 0.52, 0.6} {
			call := &source{share: share, start: 2 * time.Second}
			q := play(append(transfers(flows, 40*ms), call), 3*time.Second, 10*time.Second)
			if waited := call.lastWithoutLead - call.start; waited > time.Second || float64(call.ahead) < 0.99*share*7000 || !q.RealTime(10*time.Second) {
				t.Errorf("%v of the link beside %d: first after %v, with %d packets", share, flows, waited, call.ahead)
			}
		}
	}
}

func TestATransferOverUDPDoesNotWinFirstPlace(t *testing.T) {
	for _, flows := range []int{2, 3, 8} {
		for _, rtt := range []time.Duration{10 * ms, 40 * ms, 80 * ms} {
			sources := transfers(flows, rtt)
			play(sources, 2*time.Second, 30*time.Second)
			for id, s := range sources {
				if fair := 28_000 / flows; s.ahead > s.served/20 || s.served < fair*9/10 {
					t.Errorf("flow %d of %d at %v: %d packets of a fair %d, and %d of them first", id, flows, rtt, s.served, fair, s.ahead)
				}
			}
		}
	}
}

// Over a long round trip a window grows as slowly as a call ramps up, and may pass for one.
func TestASlowlyGrowingTransferStarvesNoOther(t *testing.T) {
	for _, flows := range []int{2, 8} {
		sources := transfers(flows, 200*ms)
		play(sources, 2*time.Second, 30*time.Second)
		for id, s := range sources {
			if fair := 28_000 / flows; s.served < fair/2 {
				t.Errorf("flow %d of %d: %d packets of a fair %d", id, flows, s.served, fair)
			}
		}
	}
}

func TestACallKeepsItsPlaceAsItRampsUp(t *testing.T) {
	call := &source{share: 0.15, growth: 0.08}
	play(append(transfers(8, 40*ms), call), 0, 18*time.Second)
	if call.lastWithoutLead > time.Second || call.share < 0.6 {
		t.Errorf("it was last held back at %v, on its way to %.2f of the link", call.lastWithoutLead, call.share)
	}
}

func TestFloodsDoNotStarveATransfer(t *testing.T) {
	for _, shares := range [][]float64{{4}, {0.9}, {0.7}, {0.5, 0.5}, {0.3, 0.3, 0.3, 0.3}} {
		sources := transfers(1, 40*ms)
		for _, share := range shares {
			sources = append(sources, &source{share: share})
		}
		play(sources, 2*time.Second, 12*time.Second)
		if got, want := sources[0].served, min(2500, 4000/len(shares)); got < want {
			t.Errorf("beside floods of %v, the transfer got %d packets of 10,000", shares, got)
		}
	}
}

func tcpSegment(flow, payload int) []byte {
	p := udp(flow, 0, 40+payload)
	p[9], p[32] = 6, 5<<4
	return p
}

func TestWhichFlowsAreRealTime(t *testing.T) {
	for name, c := range map[string]struct {
		packet       []byte
		count        int
		every        time.Duration
		isRealTimeAt time.Duration
	}{
		"a game":           {udp(1, 0, 90), 10, 33 * ms, 132 * ms},
		"typing":           {tcpSegment(1, 36), 4, 180 * ms, 180 * ms},
		"a call over TCP":  {tcpSegment(1, 1000), 100, 20 * ms, time.Second},
		"a lookup":         {udp(1, 0, 70), 2, ms, -1},
		"keepalives":       {udp(1, 0, 70), 5, 10 * time.Second, -1},
		"acknowledgements": {tcpSegment(1, 0), 500, 5 * ms, -1},
		"a small download": {tcpSegment(1, 1368), 36, 10 * ms, -1},
	} {
		q := New(nil)
		q.SetLink(benchRate, 0)
		got, now := time.Duration(-1), time.Duration(0)
		for i := range c.count {
			now = time.Duration(i) * c.every
			q.Enqueue(now, c.packet)
			if q.Dequeue(now); got < 0 && q.RealTime(now) {
				got = now
			}
		}
		if got != c.isRealTimeAt || q.Flows(now, 1)[0].RealTime != (got >= 0) || q.RealTime(now+maxHold) {
			t.Errorf("%s: real-time from %v, want %v; %+v", name, got, c.isRealTimeAt, q.Flows(now, 1))
		}
	}
}

func TestAKeyFrameIsNotTheQueueThatIsDropped(t *testing.T) {
	call := &source{share: 0.2}
	q := play(append(transfers(16, 40*ms), call), 0, 3*time.Second)
	for range 60 {
		call.sent++
		q.Enqueue(3*time.Second, udp(16, call.sent, benchPacket))
	}
	if f := q.Flows(3*time.Second, 1)[0]; !f.RealTime || f.Queued < 60*benchPacket || q.Bytes() < 159*benchPacket {
		t.Errorf("%+v in a queue of %d bytes", f, q.Bytes())
	}
}

func TestAFloodLosesItsPriorityEvenIfLittleOfItIsServed(t *testing.T) {
	q := New(nil)
	q.SetLink(benchRate, 20*benchPacket)
	var now time.Duration
	for n := range 50 {
		now += 20 * ms
		q.Enqueue(now, udp(0, n, benchPacket))
		q.Dequeue(now)
	}
	// The link has stopped, and the flow speeds up.
	for n := range 2000 {
		now += ms / 4
		q.Enqueue(now, udp(0, n, benchPacket))
		q.Shed(now - ms)
	}
	q.Dequeue(now)
	q.Dequeue(now) // the rest of its turn
	if _, priority := q.Peek(); priority {
		t.Error("it still goes first")
	}
}
