package session

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"testing"
	"time"

	"sprouttunnel/internal/secure"
)

// exchange returns a function that moves one packet each way between a pair.
func exchange(t failer, seed uint64, delivered *int) func() []byte {
	p, err := NewPair(PairConfig{Seed: seed}, 0)
	if err != nil {
		t.Fatalf("%v", err)
	}
	var now time.Duration
	buf, inner, deliver := make([]byte, MaxDatagram), numbered(innerAddr, 1), func([]byte) { *delivered++ }
	return func() []byte {
		now += ms
		p.Client.Enqueue(now, inner)
		p.Relay.Enqueue(now, inner)
		for n, _ := p.Client.Poll(now, buf); n > 0; n, _ = p.Client.Poll(now, buf) {
			p.ToClient(now, p.ToRelay(now, buf[:n], deliver), deliver)
		}
		for n, _ := p.Relay.Poll(now, buf); n > 0; n, _ = p.Relay.Poll(now, buf) {
			p.ToClient(now, buf[:n], deliver)
		}
		p.Client.Deadline()
		p.Relay.Deadline()
		return buf
	}
}

func TestPacketsDoNotAllocate(t *testing.T) {
	var delivered int
	step := exchange(t, 1, &delivered)
	for range 3000 {
		step()
	}
	delivered = 0
	if allocations := testing.AllocsPerRun(1000, func() { step() }); allocations != 0 || delivered < 1900 {
		t.Errorf("%v allocations a step; %d packets delivered", allocations, delivered)
	}
}

func TestPairRepeatsFromItsSeed(t *testing.T) {
	run := func(seed uint64) []byte { return exchange(t, seed, new(int))() }
	if !bytes.Equal(run(1), run(1)) || bytes.Equal(run(1), run(2)) {
		t.Error("the datagrams do not follow from the seed")
	}
}

// unwelcome returns a relay with the given number of clients, and initiations that it turns away.
func unwelcome(t failer, peers int) (*Acceptor, map[string][]byte) {
	w := connected(t)
	for i := 1; i < peers; i++ {
		var key [32]byte
		binary.BigEndian.PutUint32(key[8:], uint32(i))
		_, err := w.relay().acceptor.AddPeer(PeerConfig{PublicKey: secure.NewIdentity(key).Public(), Number: w.peer.Number + i})
		w.must(err)
	}
	replay := w.captured(secure.TypeInitiation, true)[0].bytes
	forgery := bytes.Clone(replay) // it names a bucket that has a client in it
	forgery[len(forgery)-1]++
	return w.relay().acceptor, map[string][]byte{"replay": replay, "stranger": forgery}
}

func TestScreeningDoesNotAllocate(t *testing.T) {
	a, initiations := unwelcome(t, 1)
	for name, datagram := range initiations {
		if n := testing.AllocsPerRun(100, func() { a.Screen(time.Hour, datagram, AddrPair{}) }); n != 0 {
			t.Errorf("%s: %v allocations", name, n)
		}
	}
}

func BenchmarkScreen(b *testing.B) {
	for _, peers := range []int{1, 1000, MaxPeers - 8} {
		a, initiations := unwelcome(b, peers)
		for _, name := range []string{"replay", "stranger"} {
			b.Run(fmt.Sprintf("%s/peers=%d", name, peers), func(b *testing.B) {
				for b.Loop() {
					a.Screen(time.Hour, initiations[name], AddrPair{})
				}
			})
		}
	}
}

func BenchmarkAnswer(b *testing.B) {
	w := newWorld(b)
	w.run(0)
	a := w.relay().acceptor
	initiation := a.Screen(w.now, w.sent[0].bytes, AddrPair{})
	for b.Loop() {
		w.now += handshakeLifetime
		_, err := a.Answer(w.now, initiation)
		w.must(err)
	}
}

func BenchmarkExchange(b *testing.B) {
	step := exchange(b, 1, new(int))
	for b.Loop() {
		step()
	}
}
