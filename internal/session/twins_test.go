package session

import (
	"strings"
	"testing"
	"time"
)

// startTwin returns the world of a second machine with the same file. The two
// share the relay and take turns to run.
func (w *world) startTwin() *world {
	twin := newWorld(w.t)
	twin.now, twin.addr, twin.relays, twin.config = w.now, awayAddr, w.relays, w.config
	twin.startClient()
	for _, pair := range [][2]*world{{w, twin}, {twin, w}} {
		pair[0].network = func(f *flight) bool {
			if f.to == pair[1].addr {
				pair[1].launch(*f)
			}
			return f.to != pair[1].addr
		}
	}
	return twin
}

// upload has each machine send a packet every 20 ms.
func upload(d time.Duration, machines ...*world) {
	for range d / (20 * ms) {
		for _, w := range machines {
			w.packets++
			w.client.Enqueue(w.now, numbered(innerAddr, w.packets))
			w.run(20 * ms)
		}
	}
}

func TestOfTwoMachinesWithOneKeyTheLaterKeepsTheTunnel(t *testing.T) {
	first := connected(t, rekeyEvery(5*time.Second))
	second := first.startTwin()
	upload(90*time.Second, first, second)
	second.requireAssociations(1, 2)
	if second.up.worstGap > 100*ms || len(second.up.got) < int(second.packets)-5 {
		t.Errorf("%d of %d packets arrived, with a gap of %v", len(second.up.got), second.packets, second.up.worstGap)
	}
	for name, s := range map[string]Session{"client": first.client, "relay": first.relay().Relay} {
		if err := s.Stats(first.now).Refused; err == nil || !strings.Contains(err.Error(), "another machine, at "+awayAddr.Addr().String()) {
			t.Errorf("the %s says %v", name, err)
		}
	}
	first.requireEvents(EventRefused)
	if refused := first.relay().acceptor.Stats().Refused; first.client.stats.State != Connecting || refused > 12 {
		t.Errorf("the first machine is %v after %d refusals", first.client.stats.State, refused)
	}

	first.network = nil // the second machine is switched off
	upload(presenceTimeout+slowestRetry+time.Second, first)
	first.requireAssociations(2, 3)
	if upload(conflictMemory, first); first.relay().Stats(first.now).Refused != nil {
		t.Error("the relay still reports two machines")
	}
}

func TestARestartedClientIsNeverTakenForASecondMachine(t *testing.T) {
	w := connected(t)
	for range 5 {
		w.startClient()
		w.call(500 * ms)
	}
	w.requireStall(200 * ms)
	if stats := w.relay().acceptor.Stats(); stats.Refused != 0 {
		t.Errorf("%+v", stats)
	}
}
