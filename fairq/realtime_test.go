package fairq

import (
	"testing"
	"time"
)

// offer sends a packet of flow 1 at each interval for a time, over a link with room, and returns when it stopped.
func offer(q *Queue, now, d, interval time.Duration, size int) time.Duration {
	for end := now + d; now < end; now += interval {
		q.Enqueue(now, udp(1, 0, size))
		q.Dequeue(now)
	}
	return now - interval
}

func roomyQueue() *Queue {
	q := New(nil)
	q.SetLink(benchRate, 160*benchPacket)
	return q
}

func TestAKeepaliveIsNotRealTimeAndASilentSpeakerIs(t *testing.T) {
	for interval, want := range map[time.Duration]bool{400 * ms: true, 500 * ms: false, time.Second: false} {
		q := roomyQueue()
		if now := offer(q, 0, 10*time.Second, interval, 68); q.RealTime(now) != want {
			t.Errorf("a packet every %v: real-time %v", interval, !want)
		}
	}
}

func TestACallIsAdaptiveOnceItsRateHasMoved(t *testing.T) {
	for _, c := range []struct {
		first, then int
		want        bool
	}{{1200, 1200, false}, {1200, 800, true}, {600, 1200, true}, {160, 60, false}} {
		q := roomyQueue()
		now := offer(q, offer(q, 0, 10*time.Second, 20*ms, c.first), 10*time.Second, 20*ms, c.then)
		if rate, adaptive := q.RealTimeLoad(now); adaptive != c.want || rate < 45*float64(c.then) || rate > 55*float64(c.then) {
			t.Errorf("%+v: %.0f bytes a second, adaptive %v", c, rate, adaptive)
		}
	}
}

func TestACallGoesBeforeNewConnections(t *testing.T) {
	q := roomyQueue()
	now := offer(q, 0, 2*time.Second, 20*ms, 200) + 20*ms
	for flow := 2; flow < 22; flow++ {
		q.Enqueue(now, udp(flow, 0, 1200))
	}
	q.Enqueue(now, udp(1, 0, 200))
	if flow, _ := identify(q.Dequeue(now)); flow != 1 {
		t.Errorf("flow %d went first", flow)
	}
}

func TestAVPNsSmallPacketsOvertakeWithinItsReplayWindow(t *testing.T) {
	const wireGuard, openVPN, quic = 4, 9 << 3, 0x41
	for _, c := range []struct {
		firstByte byte
		backlog   int
		overtakes bool
	}{{wireGuard, 100, true}, {openVPN, 20, true}, {openVPN, 100, false}, {quic, 20, false}} {
		q := roomyQueue()
		enqueue := func(size int) {
			p := udp(1, 0, size)
			p[28] = c.firstByte
			q.Enqueue(0, p)
		}
		for range c.backlog {
			enqueue(1400)
		}
		enqueue(200)
		// The large packets may finish their turn first.
		overtook := false
		for range 3 {
			overtook = overtook || len(q.Dequeue(0)) == 200
		}
		if overtook != c.overtakes {
			t.Errorf("%+v: overtook %v", c, overtook)
		}
	}
}
