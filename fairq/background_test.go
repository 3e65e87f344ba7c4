package fairq

import (
	"testing"
	"time"

	"sprouttunnel/internal/packet"
)

func datagramBetween(from, to byte, dscp byte, size int) []byte {
	p := make([]byte, size)
	p[0], p[1], p[9], p[15], p[19], p[21], p[23] = 0x45, dscp<<2, 17, from, to, from, to
	return p
}

func TestASteadyBackgroundFlowAndItsRepliesAreNoCall(t *testing.T) {
	for name, c := range map[string]struct {
		sent, received byte
		call           bool
	}{"plain": {call: true}, "marked": {sent: packet.LowerEffort}, "replies": {received: packet.LowerEffort}} {
		q, now := New(nil), time.Duration(0)
		q.SetLink(1e6, 100_000)
		speak := func(sent, received byte, length time.Duration) {
			for end := now + length; now < end; now += 20 * time.Millisecond {
				q.Received(now, datagramBetween(2, 1, received, 100))
				q.Enqueue(now, datagramBetween(1, 2, sent, 100))
				q.Dequeue(now)
			}
		}
		if speak(c.sent, c.received, 2*time.Second); q.RealTime(now) != c.call {
			t.Errorf("%s: a call: %t", name, !c.call)
		}
		if speak(0, 0, backgroundMemory+2*time.Second); !q.RealTime(now) {
			t.Errorf("%s: it stays in the background without the DSCP", name)
		}
	}
}

func TestTheBackgroundKeepsALittleBesideAFlood(t *testing.T) {
	q, served := New(nil), map[bool]int{}
	q.SetLink(1e6, 100_000)
	for now := time.Duration(0); now < 10*time.Second; now += time.Millisecond {
		for range 2 {
			q.Enqueue(now, datagramBetween(1, 2, 0, 1000))
			q.Enqueue(now, datagramBetween(3, 4, packet.LowerEffort, 1000))
		}
		served[packet.IsLowerEffort(q.Dequeue(now))]++
	}
	if served[true] < 250 || served[true] > 350 {
		t.Errorf("the background got %d packets and the flood %d", served[true], served[false])
	}
}
