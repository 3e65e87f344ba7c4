package session

import (
	"testing"
	"time"

	"sprouttunnel/internal/secure"
)

// chatter sends a packet each way in every period, the relay's after the client's by lag.
func (w *world) chatter(count int, period, lag time.Duration) {
	for range count {
		w.packets++
		w.client.Enqueue(w.now, numbered(innerAddr, w.packets))
		w.run(lag)
		w.relay().Enqueue(w.now, numbered(innerAddr, w.packets))
		w.run(period - lag)
	}
}

// untilHandshake returns how long after the relay's restart the client tries a handshake, while step runs.
func (w *world) untilHandshake(step func()) time.Duration {
	w.startRelay(relayAddr)
	start := w.now
	w.sent = nil
	step()
	initiations := w.captured(secure.TypeInitiation, true)
	if len(initiations) == 0 {
		w.t.Fatalf("the client tried no handshake")
	}
	return initiations[0].at - w.delay - start
}

func TestPeriodicTrafficDrawsNoProbes(t *testing.T) {
	w := connected(t)
	w.chatter(10, 300*ms, 21*ms)
	w.sent = nil
	if w.chatter(15, 300*ms, 21*ms); len(w.captured(secure.TypeCallLane, true))+len(w.captured(secure.TypeCallLane, false)) > 0 {
		t.Error("the call lane stayed open")
	}
}

func TestPeriodicTrafficDrawsNoOtherDatagram(t *testing.T) {
	for _, period := range []time.Duration{300 * ms, time.Second, 4 * time.Second} {
		for _, lag := range []time.Duration{0, 21 * ms, period / 2} {
			w := connected(t, func(w *world) { w.config.NoCallLane = true }) // probes at the start would shift the reports' phase
			w.chatter(10, period, lag)
			w.sent = nil
			if w.chatter(15, period, lag); len(w.sent) != 30 {
				t.Errorf("every %v, %v apart: 30 packets took %d datagrams", period, lag, len(w.sent))
			}
			w.requireAllDelivered()
		}
	}
}

func TestPeriodicTrafficNoticesADeadRelayAtItsNextPacket(t *testing.T) {
	w := connected(t)
	w.chatter(10, time.Second, 0)
	// The last report arrived before the restart, so only the second packet asks.
	if took := w.untilHandshake(func() { w.chatter(3, time.Second, 0) }); took > time.Second+w.replyTimeout() {
		t.Errorf("it took %v", took)
	}
}

func TestAPacketOutOfRhythmIsAnsweredAtOnce(t *testing.T) {
	w := connected(t)
	w.chatter(10, time.Second, 0)
	w.chatter(1, 400*ms, 0)
	if took := w.untilHandshake(func() { w.chatter(1, time.Second, 0) }); took > w.replyTimeout() {
		t.Errorf("it took %v to notice a dead relay", took)
	}
}

func TestEveryPacketAwaitsAReportWithASecondLinkOrAnEarlierRelease(t *testing.T) {
	for name, build := range map[string]func() *world{
		"a second link": func() *world {
			w := connected(t)
			w.setLinks(0, 1)
			return w
		},
		"an earlier relay": func() *world {
			w := newWorld(t)
			w.relay().acceptor.features = featureMultipath
			return w
		},
		"an earlier client": func() *world {
			w := newWorld(t)
			w.client.hello.features = featureMultipath
			return w
		},
	} {
		w := build()
		w.chatter(10, time.Second, 0)
		if took := w.untilHandshake(func() { w.chatter(1, time.Second, 0) }); took > w.replyTimeout() {
			t.Errorf("with %s it took %v to notice a dead relay", name, took)
		}
	}
}
