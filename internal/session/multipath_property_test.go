package session

import (
	"math/rand/v2"
	"net/netip"
	"slices"
	"testing"
	"time"

	"pgregory.net/rapid"

	"sprouttunnel/internal/proptest"
)

// playLinks reads a script as things that befall up to four links, and then
// requires that the tunnel works on those that are left. The world itself fails
// on a packet that is altered or delivered twice, and on a deadline that spins.
func playLinks(t failer, script []byte) {
	next := func(n int) int {
		if len(script) == 0 {
			return 0
		}
		choice := int(script[0]) % n
		script = script[1:]
		return choice
	}
	w := newWorld(t, func(w *world) {
		w.config.Multipath = Mode(next(3))
		w.config.RekeyInterval = []time.Duration{time.Minute, 5 * time.Second}[next(2)]
	})
	w.record = false
	features := []uint64{featureMultipath, featureMultipath, featureMultipath, 0}[next(4)]
	w.relay().acceptor.features = features

	type fate struct {
		loss         float64
		jitter       time.Duration
		stalledUntil time.Duration
	}
	var fates [MaxPaths]fate
	ledger, dice := nonceLedger{}, rand.New(rand.NewPCG(1, 2))
	w.network = func(f *flight) bool {
		ledger.note(w, f)
		link := fates[slices.IndexFunc(w.spares[:], func(a netip.AddrPort) bool { return a == f.from || a == f.to })+1]
		f.at = max(f.at, link.stalledUntil) + time.Duration(dice.Int64N(int64(link.jitter)+1))
		if link.jitter > 0 && dice.IntN(10) == 0 {
			w.launch(*f)
		}
		return dice.Float64() >= link.loss
	}
	links := []PathID{0, 1}
	w.setLinks(links...)
	for steps := 0; len(script) > 0 && steps < 40; steps++ {
		action, id, span := next(13), PathID(next(MaxPaths)), time.Duration(1+next(100))*20*ms
		others := slices.DeleteFunc(slices.Clone(links), func(other PathID) bool { return other == id })
		switch action {
		case 0, 1, 2:
			w.call(span)
		case 3:
			w.run(span)
		case 4:
			links = slices.Insert(others, next(len(others)+1), id)
		case 5:
			links = others
		case 6:
			fates[id] = fate{loss: float64(next(3)) / 2, jitter: time.Duration(next(3)) * 60 * ms}
		case 7:
			fates[id].stalledUntil = w.now + 2*span
		case 8:
			address := &w.addr
			if id > 0 {
				address = &w.spares[id-1]
			}
			if address.IsValid() {
				*address = netip.AddrPortFrom(address.Addr().Next(), address.Port())
				w.client.NetworkChanged(w.now, id)
			}
		case 9:
			w.startRelay(relayAddr)
			w.relay().acceptor.features = features
		case 10:
			w.startClient()
		case 11:
			w.suspend(100 * span)
		case 12:
			w.run(100 * span)
		}
		w.setLinks(links...)
	}

	fates = [MaxPaths]fate{}
	if len(links) == 0 {
		links = []PathID{2}
	}
	w.setLinks(links...)
	w.call(6 * time.Second)
	first := w.packets + 1
	w.call(time.Second)
	w.run(time.Second)
	for number := first; number <= w.packets && features != 0; number++ { // A relay of one path loses some in a move.
		if !w.up.got[number] || !w.down.got[number] {
			t.Fatalf("on clean links %v, packet %d was lost; the paths are %v", links, number-first, states(w.client, w.now))
		}
	}
	w.run(slowestBackupRetry + slowestRetry)
	// Traffic returns to a link that has failed often only after a wait, and only while it flows.
	for end := w.now + longestAvoidance + time.Minute; w.now < end && w.client.active().id != links[0]; w.run(time.Minute) {
		w.call(2 * trialTime)
	}
	client, relay := states(w.client, w.now), states(w.relay().Relay, w.now)
	if client[links[0]] != PathActive || features != 0 && client != relay || w.client.association != w.relay().association {
		t.Fatalf("on clean links %v, the client's paths are %v and the relay's %v", links, client, relay)
	}
	for _, id := range links {
		if features != 0 && client[id] > PathBonded {
			t.Fatalf("on clean links %v, the paths are %v", links, client)
		}
	}
	w.up.last, w.down.last, w.up.worstGap, w.down.worstGap = w.now, w.now, 0, 0
	w.call(time.Second)
	w.requireStall(200 * ms)
}

func TestAnyHistoryOfLinksEndsInAWorkingTunnel(t *testing.T) {
	proptest.CheckFew(t, 20, func(t *rapid.T) {
		// Drawn bytes lean towards zero, which would make most steps alike.
		dice := rand.New(rand.NewPCG(rapid.Uint64().Draw(t, "seed"), 0))
		script := make([]byte, rapid.IntRange(30, 140).Draw(t, "length"))
		for i := range script {
			script[i] = byte(dice.Uint32())
		}
		playLinks(t, script)
	})
}

// FuzzLinks has paths appear, vanish, stall and reorder. A run is slow, so pass
// -fuzzminimizetime 1x.
func FuzzLinks(f *testing.F) {
	f.Add([]byte{2, 0, 0, 0, 0, 50, 7, 0, 30, 0, 0, 99, 5, 1, 0, 4, 3, 0, 0, 6, 3, 0, 1, 2, 0, 0, 99})
	f.Fuzz(func(t *testing.T, script []byte) { playLinks(t, script) })
}
