package session

import (
	"slices"
	"testing"
	"time"

	"sprouttunnel/internal/secure"
)

func TestOnePathsHandshakesDoNotLockOutAnothers(t *testing.T) {
	w := twoLinks(t, Bond)
	w.network = func(f *flight) bool {
		if f.path == 2 && f.up {
			f.at += 1200 * ms
		}
		// Path 1 completes handshake after handshake, as on a network that passes nothing else down.
		return f.path != 1 || f.up || f.kind() == secure.TypeResponse
	}
	w.call(2 * time.Second)
	w.setLinks(0, 1, 2)
	w.call(6 * time.Second)
	if got, replays := states(w.client, w.now), w.relay().acceptor.Stats().Replayed; got[2] != PathBonded || replays > 0 {
		t.Errorf("the paths are %v, and %d initiations were taken for replays", got, replays)
	}
}

func TestAnInitiationIsStaleOnceItsOwnPathOrANewAssociationHasPassedIt(t *testing.T) {
	for name, overtake := range map[string]func(*world){
		"its path": func(w *world) { w.network = nil },
		"a new association": func(w *world) {
			w.setLinks(0)
			w.client.endAssociation(w.now)
		},
	} {
		w := connected(t)
		w.network, w.sent = cut(1), nil
		w.setLinks(0, 1)
		w.call(100 * ms)
		withheld := w.sent[slices.IndexFunc(w.sent, func(f flight) bool { return f.path == 1 })]
		overtake(w)
		w.call(2 * time.Second)
		if a := w.relay().acceptor; a.Screen(w.now, withheld.bytes, AddrPair{}) != nil || a.Stats().Replayed != 1 {
			t.Errorf("after %s: %+v", name, a.Stats())
		}
	}
}
