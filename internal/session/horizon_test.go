package session

import (
	"testing"
	"time"

	"sprouttunnel/internal/secure"
	"sprouttunnel/internal/session/horizon"
	"sprouttunnel/internal/wire"
)

func TestALongOvertakenDatagramIsDropped(t *testing.T) {
	for _, up := range []bool{true, false} {
		for _, rekey := range []bool{true, false} {
			w := connected(t)
			var held *flight
			w.network = func(f *flight) bool {
				if held == nil && f.up == up && f.kind() == secure.TypeData {
					held = f
				}
				return f != held
			}
			w.call(100 * ms)
			if rekey {
				w.addr = awayAddr
				w.client.NetworkChanged(w.now, 0)
			}
			w.call(2*horizon.Interval + 500*ms)
			receiver := Session(w.client)
			if held.to = w.addr; up {
				receiver, held.to = w.relay().Relay, relayAddr
			}
			before := receiver.Stats(w.now)
			w.arrive(*held)
			if after := receiver.Stats(w.now); after.Transport != before.Transport || after.Drops.Replayed != before.Drops.Replayed+1 {
				t.Errorf("up %v, rekey %v: from %+v to %+v", up, rekey, before, after)
			}
		}
	}
}

func TestEndsThatDisagreeStartANewAssociation(t *testing.T) {
	for _, atRelay := range []bool{true, false} {
		w := connected(t)
		misled := Session(w.client)
		if atRelay {
			misled = w.relay().Relay
		}
		// This is how the first release reads a datagram that is 140 MiB late.
		late := make([]byte, wire.HeaderBytes)
		wire.Header{Seq: 116 << 20}.Put(late)
		w.must(endOf(misled).lead.conn.Receive(w.now, late, nil))
		w.call(4 * time.Second)
		w.requireAssociations(2, 2)
		before := len(w.up.got) + len(w.down.got)
		if w.call(time.Second); len(w.up.got)+len(w.down.got)-before < 98 {
			t.Errorf("at the relay %v: the call has not recovered", atRelay)
		}
	}
}
