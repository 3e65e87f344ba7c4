package session

import (
	"net/netip"
	"testing"
	"time"

	"sprouttunnel/internal/secure"
)

// resetCounter stands between a session and its transport.
type resetCounter struct {
	Conn
	resets int
}

func (c *resetCounter) Reset(now time.Duration, overhead int) {
	c.resets++
	c.Conn.Reset(now, overhead)
}

func TestRoaming(t *testing.T) {
	for to, resets := range map[netip.AddrPort]int{awayAddr: 1, netip.AddrPortFrom(homeAddr.Addr(), 9): 0} {
		w := connected(t)
		counter := &resetCounter{Conn: w.relay().lead.conn}
		w.relay().lead.conn, w.addr = counter, to
		if resets > 0 {
			w.client.NetworkChanged(w.now, 0)
		}
		w.call(time.Second)
		w.requireStall(150 * ms)
		w.requireAssociations(1, 1)
		if got := w.relay().lead.addrs.Remote; got != to || counter.resets != resets {
			t.Errorf("to %v: the relay sends to %v after %d resets", to, got, counter.resets)
		}
	}
}

func TestRoamingSurvivesALostChallenge(t *testing.T) {
	w := connected(t)
	lost := false
	w.addr, w.network = netip.AddrPortFrom(homeAddr.Addr(), 9), func(f *flight) bool {
		lose := !lost && f.kind() == secure.TypeControl && !f.up
		lost = lost || lose
		return !lose
	}
	w.call(time.Second)
	w.requireStall(300 * ms)
	if !lost {
		t.Error("no challenge was sent")
	}
}

func TestRepliesComeFromTheAddressTheClientUsed(t *testing.T) {
	w := connected(t)
	w.run(2 * time.Second)
	moved := AddrPair{Remote: netip.AddrPortFrom(netip.AddrFrom16(homeAddr.Addr().As16()), homeAddr.Port()), Local: netip.MustParseAddr("192.0.2.2")}
	w.client.Probe(w.now, 0)
	for range 2 { // a ping and a challenge, then the challenge's answer
		n, _ := w.client.Poll(w.now, w.buf)
		w.relay().Receive(w.now, w.buf[:n], moved, nil)
		n, _ = w.relay().Poll(w.now, w.buf)
		w.client.Receive(w.now, w.buf[:n], AddrPair{Remote: relayAddr}, nil)
	}
	if got, want := w.relay().lead.addrs, (AddrPair{Remote: homeAddr, Local: moved.Local}); got != want {
		t.Errorf("the relay's path is %v, want %v", got, want)
	}
}

func TestRacedCopiesMoveNothing(t *testing.T) {
	w := connected(t)
	var received, sent int
	w.network = func(f *flight) bool {
		if f.up {
			raced := *f
			raced.from, raced.at = thirdAddr, f.at-ms
			received += len(f.bytes)
			w.launch(raced)
		} else if f.to == thirdAddr {
			if sent += len(f.bytes); sent > amplification*received || len(f.bytes) != challengeSize {
				t.Fatalf("an unproven address was sent %d bytes for its %d", sent, received)
			}
		}
		return true
	}
	w.call(3 * time.Second)
	w.requireAllDelivered()
	if stats := w.relay().Stats(w.now); stats.Roams != 0 || sent == 0 {
		t.Errorf("%d roams; %d bytes of challenges", stats.Roams, sent)
	}
}

// Someone who also passes the challenge on is no different from a NAT.
func TestForwarderHoldsThePathOnlyWhileItWinsTheRace(t *testing.T) {
	w := connected(t)
	w.network = func(f *flight) bool {
		if f.up {
			raced := *f
			raced.from, raced.at = thirdAddr, f.at-ms
			w.launch(raced)
		} else {
			f.to = homeAddr
		}
		return true
	}
	w.call(time.Second)
	during := w.relay().lead.addrs.Remote
	w.network = nil
	w.call(200 * ms)
	if after := w.relay().lead.addrs.Remote; during != thirdAddr || after != homeAddr {
		t.Errorf("the relay sends to %v, and then to %v", during, after)
	}
}

func TestStragglerFromTheOldAddressIsNotFollowed(t *testing.T) {
	w := connected(t)
	w.network = func(f *flight) bool {
		if f.from == homeAddr {
			f.at += 300 * ms
		}
		return true
	}
	w.call(100 * ms)
	w.addr = awayAddr
	w.call(150 * ms)
	w.sent = nil
	w.call(time.Second)
	for _, f := range w.sent {
		if f.to == homeAddr {
			t.Fatalf("the relay sent type %d to the old address", f.kind())
		}
	}
}

func TestHeldBackAnswerDoesNotMoveTheRelay(t *testing.T) {
	w := connected(t)
	w.addr, w.sent = awayAddr, nil
	w.network = func(f *flight) bool { return !f.up || f.kind() != secure.TypeControl }
	w.call(100 * ms)
	held := w.captured(secure.TypeControl, true)[0]
	w.addr = homeAddr
	w.call(100 * ms)
	w.arrive(held)
	if got := w.relay().lead.addrs.Remote; got != homeAddr {
		t.Errorf("the relay sends to %v", got)
	}
}

func TestWrongTokenProvesNothing(t *testing.T) {
	w := connected(t)
	for range 2 {
		n := sealControl(w.client.active().keys.sending(), w.buf, controlPong, make([]byte, tokenSize))
		w.arrive(flight{up: true, from: thirdAddr, to: relayAddr, bytes: w.buf[:n]})
	}
	if got := w.relay().lead.addrs.Remote; got != homeAddr {
		t.Errorf("the relay sends to %v", got)
	}
}

func TestClocksMayStartAnywhere(t *testing.T) {
	w := connected(t, rekeyEvery(time.Second), func(w *world) { w.now = -time.Hour })
	w.addr = awayAddr
	w.call(2 * time.Second)
	if stats := w.relay().Stats(w.now); stats.Endpoint != awayAddr || stats.Handshakes < 3 {
		t.Errorf("the relay sends to %v after %d handshakes", stats.Endpoint, stats.Handshakes)
	}
}
