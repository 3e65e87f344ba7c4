package session

import (
	"math"
	"testing"
	"time"

	"sprouttunnel/internal/secure"
)

// copyNextInitiationTo has a sibling relay answer one initiation before the real one does.
func (w *world) copyNextInitiationTo(sibling *Acceptor) {
	w.network = func(f *flight) bool {
		if f.kind() == secure.TypeInitiation {
			response, err := sibling.Answer(w.now, sibling.Screen(w.now, f.bytes, AddrPair{Remote: thirdAddr}))
			w.must(err)
			w.launch(flight{at: w.now + ms, from: relayAddr, to: w.addr, bytes: response})
			w.network = nil
		}
		return true
	}
}

func TestASiblingsAnswerCostsNoKeys(t *testing.T) {
	for name, cause := range map[string]func(*world){
		"a rekey in a call": func(w *world) { w.call(2 * time.Second) },
		"an idle rekey":     func(w *world) { w.run(2 * time.Second) },
		"a new network":     func(w *world) { w.client.NetworkChanged(w.now, 0) },
	} {
		t.Run(name, func(t *testing.T) {
			w := connected(t, rekeyEvery(2*time.Second))
			sibling := NewAcceptor(AcceptorConfig{PrivateKey: relayKey, Random: w.random})
			_, err := sibling.AddPeer(w.peer)
			w.must(err)
			w.copyNextInitiationTo(sibling)
			cause(w)
			w.call(2 * time.Second)
			w.requireAllDelivered()
			w.requireEvents()
			w.requireAssociations(1, 1)
			if sibling.Stats().Welcomed != 1 || w.client.stats.Handshakes < 2 {
				t.Errorf("the sibling counts %+v, and the client %d handshakes", sibling.Stats(), w.client.stats.Handshakes)
			}
		})
	}
}

// forge sends an initiation of the client's run, as someone with its private
// key but not its preshared key can.
func (w *world) forge(serial uint32) {
	pairing, err := secure.NewPairing(secure.NewIdentity(clientKey), w.config.RelayKey, [32]byte{})
	w.must(err)
	_, initiation, err := pairing.Initiate(w.random, 1, secure.Stamp{Run: w.client.stamp.Run, Serial: serial}, w.client.hello.encode())
	w.must(err)
	w.arrive(flight{from: thirdAddr, to: relayAddr, up: true, bytes: initiation})
}

func TestAPrivateKeyAloneLocksNobodyOut(t *testing.T) {
	for _, restart := range []bool{false, true} {
		w := connected(t, rekeyEvery(time.Second), func(w *world) { w.config.PresharedKey, w.peer.PresharedKey = [32]byte{7}, [32]byte{7} })
		if restart {
			w.startRelay(relayAddr)
		}
		for ahead := range uint32(5) {
			w.forge(w.client.stamp.Serial + 1 + ahead)
		}
		w.forge(math.MaxUint32)
		before := w.relay().stats.Handshakes
		if w.call(5 * time.Second); w.relay().stats.Handshakes < before+4 {
			t.Errorf("restart %v: %d handshakes; %+v", restart, w.relay().stats.Handshakes-before, w.relay().acceptor.Stats())
		}
	}
}

// A restarted relay cannot remember all of a long run that is replayed in a loop.
func TestALoopOfReplaysLeavesRoomForTheClient(t *testing.T) {
	w := connected(t, rekeyEvery(MinRekeyInterval))
	w.run(2 * secure.RememberedInitiations * MinRekeyInterval)
	recording := w.captured(secure.TypeInitiation, true)
	w.startRelay(relayAddr)
	replay := func() {
		for _, f := range recording {
			f.from = thirdAddr
			w.arrive(f)
		}
	}
	replay()
	w.flights = nil
	w.startClient()
	for range time.Second / (20 * ms) {
		replay()
		w.call(20 * ms)
	}
	w.requireAssociations(1, 1)
}

func TestKeyIDsDoNotRecur(t *testing.T) {
	w := connected(t, rekeyEvery(MinRekeyInterval))
	w.run(300 * (MinRekeyInterval + 2*w.delay))
	ids := map[secure.KeyID]bool{}
	for _, f := range w.captured(secure.TypeControl, true) {
		_, id := secure.Peek(f.bytes)
		ids[id] = true
	}
	if handshakes := int(w.client.stats.Handshakes); handshakes < 300 || len(ids) != handshakes {
		t.Errorf("%d handshakes used %d ids", handshakes, len(ids))
	}
}
