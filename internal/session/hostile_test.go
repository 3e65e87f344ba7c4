package session

import (
	"bytes"
	"net/netip"
	"testing"
	"time"

	"sprouttunnel/internal/secure"
)

// unchanged fails if anything but a drop counter at either end differs after f.
func (w *world) unchanged(f func()) {
	w.t.Helper()
	type state struct {
		stats       Stats
		key         *key
		association uint64
	}
	look := func(s Session) state {
		stats := s.Stats(w.now)
		stats.Drops = Drops{}
		var newest *key
		if lead := endOf(s).lead; lead != nil {
			newest = lead.keys.newest()
		}
		return state{stats, newest, endOf(s).association}
	}
	client, relay := look(w.client), look(w.relay().Relay)
	f()
	if client != look(w.client) || relay != look(w.relay().Relay) {
		w.t.Fatalf("a session changed:\n%+v\n%+v\nto\n%+v\n%+v", client, relay, look(w.client), look(w.relay().Relay))
	}
}

func TestStrangersGetSilence(t *testing.T) {
	for name, option := range map[string]func(*world){
		"unknown client": func(w *world) { w.config.PrivateKey = [32]byte{1: 9} },
		"wrong relay":    func(w *world) { w.config.RelayKey = secure.NewIdentity([32]byte{1: 9}).Public() },
	} {
		w := newWorld(t, option)
		w.call(3*time.Second + 100*ms)
		stats := w.relay().acceptor.Stats()
		if stats.Strangers != uint64(len(w.sent)) || stats.Admitted != 0 {
			t.Errorf("%s: %d datagrams were sent, and the relay counts %+v", name, len(w.sent), stats)
		}
	}
}

func TestReplayingEverythingChangesNothing(t *testing.T) {
	w := connected(t, rekeyEvery(time.Second))
	w.startClient()
	w.call(3 * time.Second)
	w.run(500 * ms)
	recording := w.sent
	w.sent = nil
	w.unchanged(func() {
		for _, f := range recording {
			f.from = thirdAddr
			w.arrive(f)
		}
	})
	w.run(0)
	if len(w.sent) != 0 || w.relay().stats.Drops.Replayed == 0 {
		t.Errorf("the replay drew %d datagrams; drops are %+v", len(w.sent), w.relay().stats.Drops)
	}
}

func TestDamagedDatagramsChangeNothing(t *testing.T) {
	w := newWorld(t)
	// Ahead of each datagram come all its truncations and a change to each byte.
	w.network = func(f *flight) bool {
		sent := len(w.sent)
		w.unchanged(func() {
			for i := range f.bytes {
				cut, flipped := *f, *f
				cut.bytes, flipped.bytes = f.bytes[:i], bytes.Clone(f.bytes)
				flipped.bytes[i] ^= 1 << (i % 8)
				w.arrive(cut)
				w.arrive(flipped)
			}
		})
		if len(w.sent) != sent {
			t.Fatalf("a damaged datagram of type %d drew a reply", f.kind())
		}
		return true
	}
	w.call(200 * ms)
	w.requireAllDelivered()
	if n := len(w.captured(secure.TypeInitiation, true)); n != 1 {
		t.Errorf("the handshake took %d attempts", n)
	}
}

// A restarted relay cannot know that a recorded initiation is old.
func TestReplayAtARestartedRelayDisplacesNothing(t *testing.T) {
	w := connected(t)
	for range handshakeBurst * 2 {
		w.startClient()
		w.run(handshakeSpacing)
	}
	recording := w.captured(secure.TypeInitiation, true)
	w.run(time.Second)
	w.startRelay(relayAddr)
	w.startClient()
	w.run(w.delay) // the relay has answered, and awaits confirmation
	w.unchanged(func() {
		for _, f := range recording {
			f.from = thirdAddr
			w.arrive(f)
		}
	})
	w.run(2 * w.delay)
	stats := w.relay().acceptor.Stats()
	if got := w.relay().lead.addrs.Remote; got != homeAddr || stats.Welcomed != handshakeBurst || stats.Limited == 0 {
		t.Errorf("the relay sends to %v and counts %+v", got, stats)
	}
}

func TestClientConnectsDuringAFlood(t *testing.T) {
	stranger := newWorld(t, func(w *world) { w.config.PrivateKey = [32]byte{1: 9} })
	stranger.run(0)
	w := connected(t)
	flood := append(w.captured(secure.TypeInitiation, true), stranger.sent...)
	w.startClient()
	for range 3 * w.delay / ms {
		for range 100 {
			for _, f := range flood {
				w.arrive(f)
			}
		}
		w.run(ms)
	}
	w.requireAssociations(1, 2)
	if stats := w.relay().acceptor.Stats(); stats.Admitted != 2 {
		t.Errorf("the flood cost Diffie-Hellman: %+v", stats)
	}
}

func TestAdmittedHandshakesAlwaysFindASlot(t *testing.T) {
	p := newWorld(t).relay().peer
	var admitted int
	for now := time.Duration(0); now < 3*handshakeLifetime; now += 10 * ms {
		if p.limiter.allow(now, secure.Fresh) {
			if admitted++; !p.reserve(now, &offer{made: now}) || (len(p.offers)+int(lanes)*(keySlots+1))*MaxPeers > int(secure.MaxKeyID)/5*4 {
				t.Fatalf("no room at %v, with %d offers", now, len(p.offers))
			}
		}
	}
	if admitted < int(3*handshakeLifetime/handshakeSpacing) {
		t.Errorf("only %d were admitted", admitted)
	}
}

func TestHeldBackConfirmationCannotUndoARestart(t *testing.T) {
	w := newWorld(t)
	w.network = func(f *flight) bool { return f.kind() != secure.TypeControl }
	w.run(3 * w.delay)
	held := w.captured(secure.TypeControl, true)[0]
	w.network = nil
	w.startClient()
	w.run(time.Second)
	w.unchanged(func() { w.arrive(held) })
}

func TestInnerSourceAddresses(t *testing.T) {
	w := connected(t)
	w.relay().SetSources([]netip.Prefix{netip.PrefixFrom(innerAddr, 32), netip.MustParsePrefix("fd00:9::/64")})
	for source, allowed := range map[string]bool{
		"10.9.0.2": true, "fd00:9::2": true, "10.9.0.3": false, "fd00:a::2": false, "::ffff:10.9.0.2": false, "0.0.0.0": false,
	} {
		w.packets++
		w.client.Enqueue(w.now, numbered(netip.MustParseAddr(source), w.packets))
		w.run(100 * ms)
		if w.up.got[w.packets] != allowed {
			t.Errorf("from %s: delivered is %v", source, !allowed)
		}
	}
	if n := w.relay().stats.Drops.Spoofed; n != 4 {
		t.Errorf("%d packets were counted as spoofed", n)
	}
}

// X25519 ignores a public key's top bit, so the two keys share every secret.
func TestPeerWithAnEquivalentKeyLocksNobodyOut(t *testing.T) {
	w := newWorld(t)
	h := w.relay()
	h.Close()
	twin := w.peer.PublicKey
	twin[31] ^= 0x80
	_, err := h.acceptor.AddPeer(PeerConfig{PublicKey: twin, Number: 8})
	w.must(err)
	h.Relay, err = h.acceptor.AddPeer(w.peer)
	w.must(err)
	w.call(time.Second)
	w.requireAllDelivered()
}

func TestOversizedDatagramIsNotOpened(t *testing.T) {
	w := connected(t)
	for size, want := range map[int]bool{MaxDatagram: true, MaxDatagram + 1: false} {
		datagram := make([]byte, size)
		w.client.active().keys.sending().Seal(secure.TypeControl, datagram, size-secure.Overhead)
		if got := w.relay().Receive(w.now, datagram, AddrPair{Remote: homeAddr}, nil); got != want {
			t.Errorf("%d bytes: accepted is %v", size, got)
		}
	}
}

func TestRemovedPeerIsCutOff(t *testing.T) {
	w := connected(t)
	h := w.relay()
	if _, err := h.acceptor.AddPeer(PeerConfig{PublicKey: w.peer.PublicKey, Number: 8}); err == nil {
		t.Error("one key was added twice")
	}
	h.Close()
	delivered := len(w.up.got)
	w.call(2 * time.Second)
	if len(w.up.got) != delivered || h.acceptor.Stats().Welcomed != 1 {
		t.Errorf("%d more packets were delivered; %+v", len(w.up.got)-delivered, h.acceptor.Stats())
	}
	var err error
	h.Relay, err = h.acceptor.AddPeer(w.peer)
	w.must(err)
	w.call(time.Second)
	w.requireAssociations(2, 1)
}
