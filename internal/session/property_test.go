package session

import (
	"math/rand/v2"
	"net/netip"
	"testing"
	"time"

	"pgregory.net/rapid"

	"sprouttunnel/internal/proptest"
	"sprouttunnel/internal/secure"
)

// nonceLedger fails a test in which one key seals twice with one counter.
type nonceLedger map[nonceUse]bool

type nonceUse struct {
	key     *secure.Keys
	counter [4]byte
}

func (l nonceLedger) note(w *world, f *flight) {
	if f.kind() != secure.TypeData && f.kind() != secure.TypeControl {
		return
	}
	sender := endOf(w.client)
	if !f.up {
		sender = endOf(w.relay().Relay)
	}
	use := nonceUse{counter: [4]byte(f.bytes[4:])}
	for _, p := range sender.paths {
		if p.id == f.path && p.hasKeys() {
			use.key = p.keys.newest().Keys
		}
	}
	if c := w.client.slots[f.path]; f.up && c.probation.key != nil && !c.probation.pingDue && !l[nonceUse{key: c.probation.key.Keys}] {
		use.key = c.probation.key.Keys // its one ping has just left
	}
	if l[use] {
		w.t.Fatalf("counter %x was used twice", use.counter)
	}
	l[use] = true
}

// unreliable loses, duplicates and reorders datagrams.
func unreliable(t *rapid.T, w *world, ledger nonceLedger, maxLoss float64) {
	dice := rand.New(rand.NewPCG(rapid.Uint64().Draw(t, "seed"), 0))
	loss, duplication := rapid.Float64Range(0, maxLoss).Draw(t, "loss"), rapid.Float64Range(0, 0.3).Draw(t, "duplication")
	jitter := time.Duration(rapid.IntRange(1, 80).Draw(t, "jitter")) * ms
	w.network = func(f *flight) bool {
		ledger.note(w, f)
		if dice.Float64() < duplication {
			twin := *f
			twin.at += time.Duration(dice.Int64N(int64(10 * jitter)))
			w.launch(twin)
		}
		f.at += time.Duration(dice.Int64N(int64(jitter)))
		return dice.Float64() >= loss
	}
}

// The world itself fails on a packet that is altered or delivered twice.
func TestAnyHistoryEndsInAWorkingTunnel(t *testing.T) {
	proptest.CheckFew(t, 20, func(t *rapid.T) {
		w := newWorld(t, rekeyEvery(rapid.SampledFrom([]time.Duration{MinRekeyInterval, 2 * time.Second, time.Minute}).Draw(t, "rekey")))
		w.record = false
		ledger := nonceLedger{}
		span := func() time.Duration { return time.Duration(rapid.IntRange(1, 1500).Draw(t, "ms")) * ms }
		wear := func(s Session) {
			if lead := endOf(s).lead; lead != nil && lead.hasKeys() {
				k := lead.keys.newest()
				k.SkipTo(rapid.SampledFrom([]uint32{secure.RekeyAfterMessages - 3, secure.RejectAfterMessages - 3}).Draw(t, "counter"))
			}
		}
		unreliable(t, w, ledger, 0.5)
		t.Repeat(map[string]func(*rapid.T){
			"call":           func(*rapid.T) { w.call(span()) },
			"idle":           func(*rapid.T) { w.run(span()) },
			"weather":        func(t *rapid.T) { unreliable(t, w, ledger, 1) },
			"restart client": func(*rapid.T) { w.startClient() },
			"restart relay":  func(*rapid.T) { w.startRelay(relayAddr) },
			"wear client":    func(*rapid.T) { wear(w.client) },
			"wear relay":     func(*rapid.T) { wear(w.relay().Relay) },
			"suspend":        func(*rapid.T) { w.suspend(100 * span()) },
			"freeze":         func(*rapid.T) { w.now += 100 * span() },
			"rebind":         func(*rapid.T) { w.addr = netip.AddrPortFrom(w.addr.Addr(), w.addr.Port()+1) },
			"roam": func(*rapid.T) {
				w.addr = netip.AddrPortFrom(w.addr.Addr().Next(), w.addr.Port())
				w.client.NetworkChanged(w.now, 0)
			},
		})

		w.network = func(f *flight) bool { ledger.note(w, f); return true }
		w.call(3 * time.Second)
		w.packets += 1000
		first := w.packets + 1
		w.call(time.Second)
		w.run(time.Second)
		for number := first; number <= w.packets; number++ {
			if !w.up.got[number] || !w.down.got[number] {
				t.Fatalf("on a clean link, packet %d arrived up: %v, down: %v", number-first, w.up.got[number], w.down.got[number])
			}
		}
		if w.client.association != w.relay().association {
			t.Fatalf("the ends disagree on their association")
		}
	})
}

// With no loss on the link, only an end can drop a packet, and it must say so.
func TestEveryPacketIsDeliveredOrCounted(t *testing.T) {
	proptest.CheckFew(t, 20, func(t *rapid.T) {
		w := connected(t, rekeyEvery(time.Duration(rapid.IntRange(500, 3000).Draw(t, "rekey"))*ms))
		unreliable(t, w, nonceLedger{}, 0)
		for range rapid.IntRange(1, 6).Draw(t, "bursts") {
			for range rapid.IntRange(0, 500).Draw(t, "burst") {
				w.packets++
				w.client.Enqueue(w.now, numbered(innerAddr, w.packets))
				w.relay().Enqueue(w.now, numbered(innerAddr, w.packets))
			}
			w.call(500 * ms)
		}
		w.run(15 * time.Second)
		for s, in := range map[Session]inbox{w.client: w.up, w.relay().Relay: w.down} {
			d := s.Stats(w.now).Transport.Drops
			if dropped := d.QueueLimit + d.QueueMemory + d.Expired; len(in.got)+int(dropped) != int(w.packets) {
				t.Fatalf("of %d packets, %d were delivered and %d counted as dropped", w.packets, len(in.got), dropped)
			}
		}
	})
}
