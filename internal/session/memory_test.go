package session

import (
	"encoding/binary"
	"net/netip"
	"runtime"
	"testing"
	"time"

	"sprouttunnel/fairq"
	"sprouttunnel/forecast"
	"sprouttunnel/internal/secure"
	"sprouttunnel/internal/wire"
)

// A hoarder is a client that makes the relay keep all that it can.
type hoarder struct {
	*world
	seq [MaxPaths]uint32
}

func newHoarder(t failer, a *Acceptor, number int) *hoarder {
	w := newWorld(t, func(w *world) {
		w.record, w.config.Random, w.config.RekeyInterval = false, nil, MaxRekeyInterval
		w.config.Multipath = Bond
		w.config.PrivateKey[2] = byte(number)
		w.peer.PublicKey, w.peer.Number = secure.NewIdentity(w.config.PrivateKey).Public(), number
	})
	s, err := a.AddPeer(w.peer)
	w.must(err)
	w.relays[relayAddr] = &host{Relay: s, acceptor: a}
	w.setLinks(0, 1, 2, 3)
	w.run(time.Second)
	return &hoarder{world: w}
}

// say sends frames on each path, after a gap in the sequence that is never written off.
func (h *hoarder) say(frames []byte) {
	for id, from := range append([]netip.AddrPort{h.addr}, h.spares[:]...) {
		h.seq[id] += 2 * MaxDatagram
		plaintext := append(h.buf[secure.HeaderSize:secure.HeaderSize+wire.HeaderBytes], frames...)
		wire.Header{Seq: h.seq[id], Stamp: wire.Stamp(h.now), Throwaway: 1 << 30}.Put(plaintext)
		n := h.client.slots[id].keys.sending().Seal(secure.TypeData, h.buf, len(plaintext))
		h.relay().Receive(h.now, h.buf[:n], AddrPair{Remote: from}, func([]byte) {})
	}
}

// fillHandshakes leaves every offer open, with its keys made, and the history full.
func (h *hoarder) fillHandshakes() {
	a, p := h.relay().acceptor, h.relay().peer
	for range secure.RememberedRuns {
		h.client.stamp.Run++
		n, _ := h.client.initiate(h.now, h.client.active(), h.buf, relayAddr)
		if in := a.Screen(h.now, h.buf[:n], AddrPair{Remote: h.addr}); in != nil {
			_, err := a.Answer(h.now, in)
			h.must(err)
			p.findOffer(h.now, p.offers[len(p.offers)-1].id)
		}
		h.now += handshakeLifetime / secure.RememberedRuns
	}
}

// fillTransport leaves gaps and fragments at the receiver, and at the sender a
// history of datagrams that are never settled. It then promises an endless
// link, and has 1,024 flows queue more than any queue may hold.
func (h *hoarder) fillTransport() {
	s := h.relay().Relay
	packet := make([]byte, fairq.MaxPacket)
	packet[0], packet[9] = 0x45, 17
	binary.BigEndian.PutUint16(packet[2:], uint16(len(packet)))
	for i := range uint32(1 << 14) {
		h.now += ms
		// Fifteen slots each keep a slab alive, as the sixteenth uses up the rest.
		id := i * 16
		if i%8 == 0 {
			id += 1 + i/8%15
		}
		h.say(wire.AppendProbe(wire.AppendFragment(nil, wire.Fragment{ID: id, Total: fairq.MaxPacket, Data: packet[:1]}), 32))
		for range MaxPaths {
			s.Poll(h.now, h.buf)
		}
	}
	endless := wire.Feedback{Settled: 100, Echo: wire.Stamp(h.now - 20*ms)}
	for tick := range forecast.Ticks {
		endless.Forecast[tick] = int64(tick+1) << 26
	}
	h.say(wire.AppendFeedback(nil, &endless))
	for i := range 1 << 14 {
		binary.BigEndian.PutUint16(packet[20:], uint16(i))
		s.Enqueue(h.now, packet)
	}
}

func liveHeap() float64 {
	runtime.GC()
	runtime.GC() // the second empties the pools
	var stats runtime.MemStats
	runtime.ReadMemStats(&stats)
	return float64(stats.HeapAlloc)
}

// hoard returns the heap of a relay whose clients are all hoarders.
func hoard(t failer, clients int, budget int64) float64 {
	before := liveHeap()
	a := NewAcceptor(AcceptorConfig{PrivateKey: relayKey, Budget: fairq.NewBudget(budget)})
	sessions := make([]Session, clients)
	for i := range sessions {
		h := newHoarder(t, a, i)
		h.fillHandshakes()
		h.fillTransport()
		sessions[i] = h.relay().Relay
	}
	defer runtime.KeepAlive(sessions)
	return liveHeap() - before
}

// BenchmarkHostileClients measures the heap that each client can make a relay
// hold by itself, and what they can add together from 64 MiB of queue budget.
func BenchmarkHostileClients(b *testing.B) {
	const clients = 16
	var own, all float64
	for b.Loop() {
		own, all = hoard(b, clients, 0), hoard(b, clients, 64<<20)
	}
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(own/clients/(1<<10), "KiB/client")
	b.ReportMetric((all-own)/(1<<20), "MiB-shared")
}
