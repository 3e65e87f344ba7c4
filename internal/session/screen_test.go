package session

import (
	"bytes"
	"net/netip"
	"slices"
	"testing"
	"time"

	"sprouttunnel/internal/secure"
)

func (k *keyIDs) count() (n int) {
	for range k.owners.Range {
		n++
	}
	return n
}

func TestKeyIDsAreGivenBack(t *testing.T) {
	w := connected(t, rekeyEvery(MinRekeyInterval))
	ids := &w.relay().acceptor.ids
	w.network = func(f *flight) bool { return f.kind() != secure.TypeResponse }
	w.call(2 * time.Second)
	w.network = nil
	w.call(3 * time.Second)
	w.startClient()
	if w.call(2 * time.Second); ids.count() > keySlots+1 {
		t.Errorf("%d ids are taken", ids.count())
	}
	if w.relay().Close(); ids.count() != 0 {
		t.Errorf("%d ids outlive their client", ids.count())
	}
}

// crowdBucket puts other clients ahead of the world's in its bucket.
func (w *world) crowdBucket(others int) {
	a, own := w.relay().acceptor, w.relay().peer
	pairing, err := secure.NewPairing(a.identity, secure.NewIdentity([32]byte{1: 9}).Public(), [32]byte{})
	w.must(err)
	peers := append(slices.Repeat([]*peer{{pairing: pairing}}, others), own)
	a.buckets[own.pairing.Bucket()].Store(&peers)
}

func TestScreenLeavesACrowdedBucketToIdentify(t *testing.T) {
	w := connected(t)
	w.crowdBucket(maxScreenTries)
	a := w.relay().acceptor
	next := func() []byte {
		n, _ := w.client.initiate(w.now, w.client.active(), w.buf, relayAddr)
		return bytes.Clone(w.buf[:n])
	}
	if in := a.Screen(w.now, next(), AddrPair{Remote: homeAddr}); !in.Identified() {
		t.Error("a rekey has to wait among strangers")
	}
	in := a.Screen(w.now, next(), AddrPair{Remote: awayAddr})
	if in.Identified() {
		t.Error("Screen searched the whole bucket")
	}
	if found := a.Identify(w.now, in); found == nil || found.Number != w.peer.Number || found.From.Remote != awayAddr {
		t.Errorf("Identify found %+v", found)
	}
	forgery := next()
	forgery[len(forgery)-1]++
	if a.Identify(w.now, in) != nil || a.Identify(w.now, a.Screen(w.now, forgery, AddrPair{Remote: homeAddr})) != nil {
		t.Error("a replay or a forgery passed")
	}
}

func TestScreenTakesNoGlobalLock(t *testing.T) {
	a, initiations := unwelcome(t, 1)
	a.mu.Lock()
	defer a.mu.Unlock()
	done := make(chan struct{})
	go func() {
		defer close(done)
		for _, datagram := range initiations {
			a.Screen(time.Hour, datagram, AddrPair{})
		}
	}()
	select {
	case <-done:
	case <-time.After(30 * time.Second):
		t.Error("Screen waits for the lock")
	}
}

func TestScreenKnowsTheAddressOfEveryPath(t *testing.T) {
	w := twoLinks(t, Failover)
	w.crowdBucket(maxScreenTries)
	for id, from := range []netip.AddrPort{w.addr, w.spares[0]} {
		n, _ := w.client.initiate(w.now, w.client.slots[id], w.buf, relayAddr)
		if in := w.relay().acceptor.Screen(w.now, w.buf[:n], AddrPair{Remote: from}); !in.Identified() {
			t.Errorf("a rekey of path %d has to wait among strangers", id)
		}
	}
}
