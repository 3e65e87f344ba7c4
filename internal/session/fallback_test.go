package session

import (
	"math/rand/v2"
	"testing"
	"time"
)

// Datagrams are lost on TCP too, when the connection's backlog is full.
func TestRepairIsOffOnTCP(t *testing.T) {
	for _, udpBlocked := range []bool{false, true} {
		loss, random := 0.0, rand.New(rand.NewPCG(1, 2))
		w := newWorld(t, func(w *world) {
			w.config.Fallback, w.spares[StreamPath-1] = true, streamAddr
			w.network = func(f *flight) bool {
				switch {
				case f.to == StreamEndpoint:
					f.to = relayAddr
				case f.to == streamAddr:
					f.from = StreamEndpoint
				case udpBlocked:
					return false
				}
				return random.Float64() >= loss
			}
		})
		w.call(3 * time.Second)
		if onTCP := states(w.client, w.now)[StreamPath] == PathActive; onTCP != udpBlocked {
			t.Fatalf("UDP blocked: %t, on TCP: %t", udpBlocked, onTCP)
		}
		loss = 0.05
		w.call(20 * time.Second)
		w.requireStall(time.Second)
		for name, s := range map[string]Session{"client": w.client, "relay": w.relay().Relay} {
			if resent := s.Stats(w.now).Transport.Repair.Resent; (resent == 0) != udpBlocked {
				t.Errorf("on TCP: %t, and the %s resent %d packets", udpBlocked, name, resent)
			}
		}
	}
}
