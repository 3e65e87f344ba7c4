package e2e

import (
	"math/rand/v2"
	"net"
	"net/netip"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"sprouttunnel/internal/lab/testbed"
	"sprouttunnel/internal/secure"
)

// A stranger is a host with no key, on a cable of its own to the relay, so that
// its traffic burdens the daemon and not the link.
type stranger struct {
	t              *testing.T
	conn           *net.UDPConn
	sent, received *atomic.Int64 // bytes
}

func (w *world) addStranger() *stranger {
	w.t.Helper()
	host := w.addHost("stranger")
	must(w.t, testbed.Veth(host.Port("eth0", "203.0.113.2/24"), w.relay.Port("eth1", "203.0.113.1/24")))
	must(w.t, host.Route(relay4.String()+"/32", "203.0.113.1"))
	host.reaches(relay4)
	conn, err := host.ListenUDP(netip.AddrPort{})
	must(w.t, err)
	w.t.Cleanup(func() { _ = conn.Close() })
	return &stranger{t: w.t, conn: conn, sent: new(atomic.Int64), received: listen(conn)}
}

func (s *stranger) send(payload []byte) {
	s.sent.Add(int64(len(payload)))
	if _, err := s.conn.WriteToUDPAddrPort(payload, netip.MustParseAddrPort(endpoint(relay4))); err != nil {
		s.t.Error(err)
	}
}

// flood sends count datagrams, at no more than 10,000 a second.
func (s *stranger) flood(count int, next func(i int) []byte) {
	for i := range count {
		s.send(next(i))
		if i%20 == 0 {
			time.Sleep(2 * time.Millisecond)
		}
	}
}

// unknownHandshakes are well-formed initiations, each from a key of its own.
func unknownHandshakes(t *testing.T, random *rand.ChaCha8, relayKey [32]byte) (all [][]byte) {
	t.Helper()
	for range 200 {
		var private [32]byte
		_, _ = random.Read(private[:])
		pairing, err := secure.NewPairing(secure.NewIdentity(private), relayKey, [32]byte{})
		must(t, err)
		_, datagram, err := pairing.Initiate(random, 1, secure.Stamp{Run: random.Uint64(), Serial: 1}, []byte{1})
		must(t, err)
		all = append(all, datagram)
	}
	return all
}

// dropped sums a daemon's counts of what it discarded.
func (m *machine) dropped() (total uint64) {
	m.t.Helper()
	snapshot := m.status()
	for _, n := range snapshot.Drops {
		total += n
	}
	for _, peer := range snapshot.Peers {
		for _, n := range peer.Drops {
			total += n
		}
	}
	return total
}

func (m *machine) memory() int64 {
	m.t.Helper()
	usage, err := m.daemon.Usage()
	must(m.t, err)
	return usage.Anonymous
}

func TestFloodFromStrangers(t *testing.T) {
	w := newWorld(t)
	late, stranger := w.addLaptop("late"), w.addStranger()
	w.configure()
	w.addPeer(late)
	var handshakes, data recording
	w.filter(testbed.Up, func(d datagram) bool {
		if d.is(secure.TypeInitiation) {
			handshakes.add(d)
		} else {
			data.add(d)
		}
		return true
	})
	w.relay.start()
	w.laptop.start()
	w.laptop.reaches(server4)
	down, up := w.call(testbed.Down), w.call(testbed.Up)
	replayedHandshakes, replayedData := handshakes.all(), data.all()
	w.laptop.reaches(server4) // So the relay has seen all of those.

	random := rand.NewChaCha8([32]byte{})
	unknown := unknownHandshakes(t, random, w.laptop.config().Client.RelayKey)
	noise := make([]byte, 1472)
	junk := func(i int) []byte {
		switch kind, n := i%5, i/5; kind {
		case 0:
			return replayedHandshakes[n%len(replayedHandshakes)]
		case 1:
			return replayedData[n%len(replayedData)]
		case 2:
			return unknown[n%len(unknown)]
		default:
			_, _ = random.Read(noise)
			if kind == 3 {
				noise[0] = byte(secure.TypeInitiation) + byte(n%4) // a real type, to pass the first check
			}
			return noise[:random.Uint64()%uint64(len(noise))]
		}
	}

	// The first wave touches every buffer, so that later growth is a leak.
	const wave, minWaves, maxWaves = 10_000, 4, 20
	lines := strings.Count(w.relay.daemon.Log(), "\n")
	stranger.flood(wave, junk)
	memory := w.relay.memory()
	late.launch()
	waves := 1
	for ; waves < minWaves || !strings.Contains(late.daemon.Log(), "connected"); waves++ {
		if waves == maxWaves {
			t.Fatal("a real client could not connect during the flood")
		}
		stranger.flood(wave, junk)
	}
	// Keeping 100 bytes of each datagram would exceed this limit.
	if grown := w.relay.memory() - memory; grown > 100*wave*(minWaves-1) {
		t.Errorf("the relay's memory grew by %d bytes", grown)
	}
	if n := strings.Count(w.relay.daemon.Log(), "\n") - lines; n > 3 {
		t.Errorf("the relay logged %d lines", n)
	}
	late.reaches(server4)
	w.lostNothing(down, up)
	sent := uint64(waves * wave)
	eventually(t, "the relay counts every datagram as dropped", func() bool {
		if w.relay.dropped() >= sent {
			return true
		}
		stranger.send(unknown[0]) // The kernel reports a full socket only with the next datagram.
		sent++
		return false
	})
	if n := stranger.received.Load(); n > 0 {
		t.Errorf("the relay sent the stranger %d bytes", n)
	}
}

func TestUnprovenAddressGetsAtMostThreeTimesWhatItSent(t *testing.T) {
	t.Parallel()
	for name, prepare := range map[string]func(*world){
		// The relay sees the client roam, and has a stream to send it.
		"roaming": func(w *world) {
			w.connect()
			stream := w.stream(testbed.Down, testbed.FloodOf(1))
			eventually(w.t, "the stream flows", func() bool { return stream.Received() > 20 })
		},
		"handshakes": func(w *world) {
			w.filter(testbed.Up, func(datagram) bool { return false })
			w.relay.start()
			w.laptop.start()
		},
	} {
		t.Run(name, func(t *testing.T) {
			w := newWorld(t)
			stranger := w.addStranger()
			w.configure()
			prepare(w)

			// A few of the client's own datagrams reach the relay from an address
			// that never answers. The rest are lost, so they earn it nothing.
			const few = 3
			var seen atomic.Int64
			w.filter(testbed.Up, func(d datagram) bool {
				if seen.Add(1) <= few {
					stranger.send(d.payload)
				}
				return false
			})
			eventually(t, "the relay writes to the new address", func() bool {
				return seen.Load() > few && stranger.received.Load() > 0
			})
			w.laptop.cannotReach(server4)
			w.unfilter()
			w.laptop.reaches(server4)
			if sent, received := stranger.sent.Load(), stranger.received.Load(); received > 3*sent {
				t.Errorf("an address that sent %d bytes was sent %d", sent, received)
			}
		})
	}
}
