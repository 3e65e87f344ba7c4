package session

import (
	"testing"
	"time"

	"sprouttunnel/internal/transport"
)

// loseEvery loses every nth datagram.
func loseEvery(n int) func(*flight) bool {
	var counts [2]int
	return func(f *flight) bool {
		count := &counts[0]
		if f.up {
			count = &counts[1]
		}
		*count++
		return *count%n != 0
	}
}

func (w *world) repairs() transport.Repair { return w.relay().Stats(w.now).Transport.Repair }

func TestRepairResumesWhenAPathLeavesTCP(t *testing.T) {
	w := newWorld(t, func(w *world) { w.addr = streamAddr })
	w.call(time.Second)
	w.network = loseEvery(20)
	if w.call(3 * time.Second); w.repairs().Resent != 0 {
		t.Errorf("over TCP: %+v", w.repairs())
	}
	w.addr = homeAddr
	if w.call(3 * time.Second); w.repairs().Resent == 0 {
		t.Error("nothing was repaired over UDP")
	}
}

func TestRepairsCountsOutliveAnAssociation(t *testing.T) {
	w := connected(t)
	w.network = loseEvery(20)
	w.call(3 * time.Second)
	w.network, w.config.Multipath = nil, Calls
	w.run(time.Second)
	resent := w.repairs().Resent
	w.startClient()
	w.setLinks(0, 1)
	w.call(2 * time.Second)
	w.run(time.Second)
	w.requireAssociations(1, 2)
	got, discarded := w.repairs(), w.client.Stats(w.now).Transport.Repair.Discarded
	if resent == 0 || got.Resent != resent || got.Copied < 50 || got.Copied != discarded {
		t.Errorf("the relay had resent %d and now counts %+v, and the client discarded %d", resent, got, discarded)
	}
}
