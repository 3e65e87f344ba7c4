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
	w := newWorld(t, func(w *world) { w.overTCP = true })
	w.call(time.Second)
	w.network = loseEvery(20)
	if w.call(3 * time.Second); w.repairs().Resent != 0 {
		t.Errorf("over TCP: %+v", w.repairs())
	}
	w.overTCP = false
	if w.call(3 * time.Second); w.repairs().Resent == 0 {
		t.Error("nothing was repaired over UDP")
	}
}
