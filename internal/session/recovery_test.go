package session

import (
	"net/netip"
	"slices"
	"testing"
	"time"

	"sprouttunnel/internal/secure"
)

func rekeyEvery(d time.Duration) func(*world) {
	return func(w *world) { w.config.RekeyInterval = d }
}

func oneWay(d time.Duration) func(*world) { return func(w *world) { w.delay = d } }

func twoEndpoints(w *world) { w.config.Endpoints = []netip.AddrPort{relayAddr, otherRelay} }

func TestPacketsWaitForTheHandshake(t *testing.T) {
	w := newWorld(t)
	w.call(time.Second)
	w.requireAllDelivered()
	w.requireEvents(EventConnected)
}

func TestRekeyLosesNothing(t *testing.T) {
	for _, delay := range []time.Duration{5 * ms, 20 * ms, 150 * ms} {
		w := connected(t, rekeyEvery(MinRekeyInterval), oneWay(delay))
		conn := w.relay().lead.conn
		w.call(6 * time.Second)
		w.requireAllDelivered()
		w.requireEvents()
		if n := w.relay().stats.Handshakes; n < 8 || w.relay().lead.conn != conn {
			t.Errorf("delay %v: %d handshakes; same transport: %v", delay, n, w.relay().lead.conn == conn)
		}
	}
}

func TestWornKeysAreReplaced(t *testing.T) {
	for _, counter := range []uint32{secure.RekeyAfterMessages - 5, secure.RejectAfterMessages - 1} {
		for _, relay := range []bool{false, true} {
			w := connected(t)
			s := Session(w.client)
			if relay {
				s = w.relay().Relay
			}
			w.run(500 * ms)
			endOf(s).lead.keys.newest().SkipTo(counter)
			w.call(time.Second)
			w.requireAllDelivered()
			w.requireAssociations(1, 1)
			if n := endOf(s).stats.Handshakes; n != 2 {
				t.Errorf("counter %d, relay %v: %d handshakes, want 2", counter, relay, n)
			}
		}
	}
}

func TestRelayRestart(t *testing.T) {
	for _, downtime := range []time.Duration{0, 700 * ms, 30 * time.Second} {
		w := connected(t)
		delete(w.relays, relayAddr)
		w.call(downtime)
		w.startRelay(relayAddr)
		w.call(3 * time.Second)
		w.requireStall(downtime + 1200*ms)
		w.requireAssociations(2, 1)
	}
}

func TestRelayRestartWhileTheClientOnlyListens(t *testing.T) {
	for packets := range 12 { // the restart falls at each point between two pings
		w := connected(t)
		for range 10 + packets {
			w.packets++
			w.relay().Enqueue(w.now, numbered(innerAddr, w.packets))
			w.run(100 * ms)
		}
		w.startRelay(relayAddr)
		w.run(1700 * ms)
		w.requireAssociations(2, 1)
	}
}

func TestClientRestart(t *testing.T) {
	w := connected(t)
	w.addr = netip.AddrPortFrom(homeAddr.Addr(), 40001)
	w.startClient()
	w.call(time.Second)
	w.requireStall(200 * ms)
	w.requireAssociations(1, 2)
}

func TestOutageKeepsTheAssociation(t *testing.T) {
	w := connected(t)
	w.network = loseAll
	w.call(5 * time.Second)
	w.network = nil
	w.call(2 * time.Second)
	w.requireStall(5400 * ms)
	if slices.ContainsFunc(w.events, func(e Event) bool { return e.Kind == EventRebind }) {
		t.Error("an ordinary outage cost the source port")
	}
	w.requireAssociations(1, 1)
}

func TestStallCostsLittleAndNoKeys(t *testing.T) {
	w := connected(t)
	resume := w.now + 4*time.Second
	w.network = func(f *flight) bool { f.at = max(f.at, resume); return true }
	w.sent = nil
	w.call(6 * time.Second)
	w.requireEvents()
	var cost int
	for _, f := range w.captured(secure.TypeInitiation, true) {
		cost += len(f.bytes)
	}
	if cost == 0 || cost > 1500 || w.client.stats.Handshakes != 1 {
		t.Errorf("the stall cost %d bytes of initiations and left %d handshakes", cost, w.client.stats.Handshakes)
	}
}

func TestHandshakeCompletesOnASlowPath(t *testing.T) {
	w := newWorld(t, oneWay(3*time.Second))
	w.call(15 * time.Second)
	w.requireAssociations(1, 1)
	w.startRelay(relayAddr)
	w.call(20 * time.Second)
	w.requireAssociations(2, 1)
}

func TestLostConfirmationIsMadeGood(t *testing.T) {
	w := connected(t, rekeyEvery(2*time.Second))
	// The uplink fails just as new keys arrive, for longer than the relay keeps its offer.
	w.network = func(f *flight) bool { return !f.up || w.client.stats.Handshakes < 2 }
	w.call(handshakeLifetime + 5*time.Second)
	w.network = nil
	w.call(2 * time.Second)
	w.up.worstGap, w.down.worstGap = 0, 0
	w.call(time.Second)
	w.requireStall(100 * ms)
	w.requireAssociations(1, 1)
}

func TestSilenceAsksForANewPort(t *testing.T) {
	w := connected(t)
	w.network = func(f *flight) bool { return f.from != homeAddr && f.to != homeAddr }
	w.call(rebindAfter + 200*ms)
	w.requireEvents(EventSilent, EventRebind)
	w.addr = netip.AddrPortFrom(homeAddr.Addr(), 40001)
	w.client.Probe(w.now, 0)
	w.call(time.Second)
	w.requireEvents(EventSilent, EventRebind, EventRecovered)
	w.requireStall(rebindAfter + 700*ms)
	w.requireAssociations(1, 1)
}

func TestDeadUplinkAloneAsksForANewPort(t *testing.T) {
	w := connected(t)
	w.network, w.sent = func(f *flight) bool { return !f.up }, nil
	w.call(rebindAfter + pingInterval + 100*ms)
	w.requireEvents(EventSilent, EventRebind)
	if n := len(w.captured(secure.TypeInitiation, true)); n != 0 {
		t.Errorf("a relay that can be heard has not restarted, yet it was sent %d initiations", n)
	}
	w.network = nil
	w.call(pingInterval + 100*ms)
	w.requireEvents(EventSilent, EventRebind, EventRecovered)
}

func TestWakingFromSuspend(t *testing.T) {
	for sleep, associations := range map[time.Duration]uint64{time.Minute: 1, 8 * time.Hour: 2} {
		w := connected(t)
		w.run(2 * time.Second)
		w.sent, w.addr = nil, awayAddr
		w.suspend(sleep)
		woke := w.now
		w.call(time.Second)
		if first := w.sent[0]; first.kind() != secure.TypeInitiation || first.at != woke+w.delay {
			t.Errorf("after %v the first datagram has type %d and left %v late", sleep, first.kind(), first.at-w.delay-woke)
		}
		w.requireAssociations(associations, associations)
		if len(w.up.got) < int(w.packets)-1 {
			t.Errorf("after %v only %d of %d packets went up", sleep, len(w.up.got), w.packets)
		}
	}
}

// Timestamps wrap every 67 s, so a datagram that waited out the sleep can make
// fresh ones look late.
func TestDatagramFromBeforeASuspendStallsNothing(t *testing.T) {
	for _, sleep := range []time.Duration{32 * time.Second, 34 * time.Second, time.Minute, 110 * time.Second} {
		w := connected(t)
		w.call(2 * time.Second)
		w.packets++
		w.relay().Enqueue(w.now, numbered(innerAddr, w.packets))
		w.run(ms)
		w.suspend(sleep)
		w.call(time.Second)
		w.up.worstGap, w.down.worstGap = 0, 0
		w.call(3 * time.Second)
		w.requireStall(100 * ms)
	}
}

func TestIdleDay(t *testing.T) {
	// An hour stands for the day, as the schedule repeats with each rekey.
	for name, delay := range map[string]time.Duration{"near": 20 * ms, "a radio that wakes slowly": time.Second} {
		w := connected(t)
		w.run(time.Minute)
		w.delay, w.linkBytes, w.relayWakes = delay, 0, 0
		handshakes := w.relay().stats.Handshakes
		w.run(time.Hour)
		w.requireEvents()
		handshakes = w.relay().stats.Handshakes - handshakes
		t.Logf("%s: %d bytes a day over IPv6", name, 24*w.linkBytes)
		if 24*w.linkBytes > 900_000 || handshakes < 29 || w.relayWakes > int(handshakes)+1 {
			t.Errorf("%s: %d bytes a day; %d relay timers for %d handshakes", name, 24*w.linkBytes, w.relayWakes, handshakes)
		}
	}
}

func TestIdleDayWithoutARelay(t *testing.T) {
	w := connected(t)
	delete(w.relays, relayAddr)
	w.run(10 * time.Minute)
	w.linkBytes = 0
	w.run(time.Hour)
	if perDay := 24 * w.linkBytes; perDay == 0 || perDay > 1_000_000 {
		t.Errorf("retries cost %d bytes a day", perDay)
	}
	w.startRelay(relayAddr)
	w.call(time.Second)
	w.requireAssociations(2, 1)
}

func TestRelayForgetsAnAbsentClient(t *testing.T) {
	w := connected(t)
	w.network = loseAll
	w.run(DefaultRekeyInterval + rekeyGrace)
	if r := w.relay(); r.stats.State != Disconnected || r.lead.conn != nil || r.Deadline() != never {
		t.Errorf("the relay is %v with deadline %v", r.stats.State, r.Deadline())
	}
}

func TestEndpointsMayComeLate(t *testing.T) {
	w := newWorld(t, func(w *world) { w.config.Endpoints = nil })
	w.run(time.Hour)
	w.client.SetPaths(w.now, PathConfig{Endpoints: []netip.AddrPort{relayAddr}})
	w.run(3 * w.delay)
	w.requireAssociations(1, 1)
}

func TestRaceFindsTheEndpointThatAnswers(t *testing.T) {
	w := newWorld(t, func(w *world) { w.config.Endpoints = []netip.AddrPort{otherRelay, thirdAddr, relayAddr} })
	w.run(2*raceDelay + 3*w.delay)
	w.requireAssociations(1, 1)
}

func TestFailover(t *testing.T) {
	w := connected(t, twoEndpoints)
	w.startRelay(otherRelay)
	delete(w.relays, relayAddr)
	w.call(4 * time.Second)
	w.requireStall(2500 * ms)
	if got := w.client.Stats(w.now).Endpoint; got != otherRelay {
		t.Errorf("the client uses %v", got)
	}
}

func TestOutageDoesNotChangeRelay(t *testing.T) {
	for outage := 2 * time.Second; outage < 3*time.Second; outage += 100 * ms {
		w := connected(t, twoEndpoints)
		w.startRelay(otherRelay)
		w.network = loseAll
		w.run(200 * ms)
		w.client.Probe(w.now, 0)
		w.run(outage)
		w.network = nil
		w.run(3 * time.Second)
		w.requireAssociations(1, 1)
	}
}

func TestAnotherAddressOfTheSameRelayKeepsTheAssociation(t *testing.T) {
	w := connected(t)
	w.relays[otherRelay] = w.relay()
	w.client.SetPaths(w.now, PathConfig{Endpoints: []netip.AddrPort{otherRelay}})
	w.run(time.Second)
	w.requireEvents(EventRoamed)
	w.requireAssociations(1, 1)
}
