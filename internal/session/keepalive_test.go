package session

import (
	"net/netip"
	"testing"
	"time"
)

// forgetful puts the client behind a NAT that forgets it after that long without a datagram from it.
// The next mapping has a new port, unless the NAT preserves ports or is only a firewall.
func forgetful(w *world, life time.Duration, keepsPort bool) {
	outside, lastUsed := w.addr, w.now
	w.network = func(f *flight) bool {
		forgotten := w.now-lastUsed > life
		if !f.up {
			mapped := f.to == outside && !forgotten
			f.to = w.addr
			return mapped
		}
		if forgotten && !keepsPort {
			outside = netip.AddrPortFrom(outside.Addr(), outside.Port()+1)
		}
		f.from, lastUsed = outside, w.now
		return true
	}
}

// messageArrives sends the idle client one packet, and reports whether that took under a second.
func (w *world) messageArrives() bool {
	w.packets++
	w.relay().Enqueue(w.now, numbered(innerAddr, w.packets))
	w.run(time.Second)
	return w.down.got[w.packets]
}

func (w *world) keepalive() time.Duration { return w.client.Stats(w.now).Paths[0].Keepalive }

func TestTheKeepaliveFollowsANATThatForgets(t *testing.T) {
	for life, want := range map[time.Duration]time.Duration{
		30 * time.Second: DefaultKeepalive, 20 * time.Second: DefaultKeepalive / 2, 15 * time.Second: DefaultKeepalive / 2,
		10 * time.Second: DefaultKeepalive / 4, 5 * time.Second: DefaultKeepalive / 8,
	} {
		w := connected(t)
		forgetful(w, life, false)
		w.run(time.Minute)
		for pause := time.Second; pause < 30*time.Second; pause += time.Second {
			if w.run(pause); !w.messageArrives() {
				t.Fatalf("a life of %v: a message after %v is late", life, pause)
			}
		}
		if got, told := w.keepalive(), w.countEvents(EventKeepalive) > 0; got != want || told != (want < DefaultKeepalive) {
			t.Errorf("a life of %v: the keepalive is %v, want %v; reported: %t", life, got, want, told)
		}
		if w.client.NetworkChanged(w.now, 0); w.keepalive() != DefaultKeepalive {
			t.Errorf("the next network starts with a keepalive of %v", w.keepalive())
		}
	}
}

func TestTheKeepaliveFollowsAFirewallThatForgets(t *testing.T) {
	w := connected(t)
	forgetful(w, 15*time.Second, true)
	late := 0
	for range 20 {
		if w.run(19 * time.Second); !w.messageArrives() {
			late++
		}
	}
	if late != 1 || w.keepalive() != DefaultKeepalive/2 {
		t.Errorf("%d messages were late, and the keepalive is %v", late, w.keepalive())
	}
}

func TestOtherChangesOfPortLeaveTheKeepaliveAlone(t *testing.T) {
	w := connected(t)
	nextPort := func() { w.addr = netip.AddrPortFrom(w.addr.Addr(), w.addr.Port()+1) }
	w.call(5 * time.Second)
	nextPort() // in the middle of a call
	w.call(time.Second)
	w.run(20 * time.Second)
	nextPort() // by the client's own choice
	w.client.Probe(w.now, 0)
	w.run(time.Second)
	nextPort()
	w.suspend(time.Hour)
	if w.run(time.Minute); w.keepalive() != DefaultKeepalive {
		t.Errorf("the keepalive is %v", w.keepalive())
	}
}

func TestAShortKeepaliveDoesNotOutlastItsCause(t *testing.T) {
	w := connected(t)
	forgetful(w, 15*time.Second, false)
	w.run(time.Minute)
	shortened := w.keepalive()
	w.network = nil
	w.client.Probe(w.now, 0)
	if w.run(61 * time.Minute); shortened == DefaultKeepalive || w.keepalive() != DefaultKeepalive {
		t.Errorf("the keepalive was %v, and is now %v", shortened, w.keepalive())
	}
}
