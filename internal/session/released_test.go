package session

import (
	"bytes"
	"encoding/binary"
	"encoding/hex"
	"fmt"
	"net/netip"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"sprouttunnel/internal/congestion"
	"sprouttunnel/internal/secure"
)

// The files in testdata are conversations between two ends of the first release.
// Every later one must speak to those, so never record them again.

// sameByte is randomness that does not depend on the order in which it is drawn.
type sameByte byte

func (b sameByte) Read(p []byte) (int, error) {
	return copy(p, bytes.Repeat([]byte{byte(b)}, len(p))), nil
}

// withKeyID is randomness in which the one draw of three bytes is a given key id.
type withKeyID struct {
	sameByte
	id []byte
}

func (r withKeyID) Read(p []byte) (int, error) {
	if len(p) == len(r.id) {
		return copy(p, r.id), nil
	}
	return r.sameByte.Read(p)
}

// releasedEnds returns ends that will agree on the recorded keys.
func releasedEnds(t *testing.T, cipher secure.Cipher) *world {
	w := newWorld(t)
	w.config.Random, w.config.Settings = sameByte(0x17), congestion.Settings{Controller: "sprout", Profile: "latency"}
	w.config.RekeyInterval = time.Minute
	w.config.PresharedKey, w.peer.PresharedKey = [32]byte{7}, [32]byte{7}
	w.peer.Sources = append(w.peer.Sources, netip.PrefixFrom(innerAddr6, 128))
	w.startClient()
	ping := readConversation(t, cipher)[2].bytes
	a := NewAcceptor(AcceptorConfig{PrivateKey: relayKey, Random: withKeyID{0x42, ping[1:4]}})
	s, err := a.AddPeer(w.peer)
	w.must(err)
	w.relays[relayAddr] = &host{Relay: s, acceptor: a}
	offer := uint64(1<<secure.ChaCha20Poly1305 | 1<<cipher)
	w.client.hello.ciphers, a.ciphers = offer, offer
	w.client.hello.features = 0 // the release offered none
	return w
}

var innerAddr6 = netip.MustParseAddr("fd00:9::2")

// releasedPackets are what each end sent: the large one was split, and each part
// shared a datagram with a small one.
func releasedPackets() [][]byte {
	large := bytes.Repeat(numbered(innerAddr, 3), 11)
	binary.BigEndian.PutUint16(large[2:], uint16(len(large)))
	return [][]byte{numbered(innerAddr, 1), large, numbered(innerAddr6, 2)}
}

// readConversation parses lines of time, source, destination and datagram.
func readConversation(t *testing.T, cipher secure.Cipher) (flights []flight) {
	text, err := os.ReadFile("testdata/" + cipher.String() + ".txt")
	if err != nil {
		t.Fatal(err)
	}
	for line := range strings.Lines(string(text)) {
		var f flight
		var from, to string
		if _, err := fmt.Sscanf(line, "%d %s %s %x", &f.at, &from, &to, &f.bytes); err != nil {
			t.Fatal(err)
		}
		f.from, f.to = netip.MustParseAddrPort(from), netip.MustParseAddrPort(to)
		f.up = f.to == relayAddr
		flights = append(flights, f)
	}
	return flights
}

func TestSpeaksToTheFirstRelease(t *testing.T) {
	for _, cipher := range []secure.Cipher{secure.ChaCha20Poly1305, secure.AES256GCM} {
		t.Run(cipher.String(), func(t *testing.T) {
			w, recorded := releasedEnds(t, cipher), readConversation(t, cipher)

			// The initiation, response, ping and pong are the same to the byte.
			const opening = 4
			w.run(4 * w.delay)
			for i, f := range recorded[:opening] {
				if !bytes.Equal(w.sent[i].bytes, f.bytes) {
					t.Fatalf("datagram %d is\n%x, want\n%x", i, w.sent[i].bytes, f.bytes)
				}
			}

			// What a transport sends next is its own choice, but each end must
			// understand the release's: packets, fragments, feedback, probes,
			// and a move to another address.
			delivered := map[Session][][]byte{}
			for i, f := range recorded[opening:] {
				s := Session(w.client)
				if f.up {
					s = w.relay().Relay
				}
				deliver := func(p []byte) { delivered[s] = append(delivered[s], bytes.Clone(p)) }
				if !s.Receive(f.at, f.bytes, AddrPair{Remote: f.from}, deliver) {
					t.Fatalf("datagram %d was refused: %+v", opening+i, endOf(s).stats.Drops)
				}
			}
			for name, s := range map[string]Session{"client": w.client, "relay": w.relay().Relay} {
				if !slices.EqualFunc(delivered[s], releasedPackets(), bytes.Equal) {
					t.Errorf("the %s delivered %d packets, which are not those sent", name, len(delivered[s]))
				}
				if stats := s.Stats(w.now); stats.Drops != (Drops{}) || stats.Transport.Drops.Malformed > 0 {
					t.Errorf("the %s dropped %+v and %+v", name, stats.Drops, stats.Transport.Drops)
				}
			}
			if got := w.relay().lead.addrs.Remote; got != awayAddr {
				t.Errorf("the relay sends to %v, want %v", got, awayAddr)
			}
		})
	}
}

func TestPayloadsKeepTheirFormat(t *testing.T) {
	h := hello{lane: LaneRecord, association: 0x0102, ciphers: 3, rekeyInterval: 2 * time.Minute, settings: congestion.Settings{
		Controller: "copa", Profile: "latency", Confidence: 0.5, DelayBudget: ms, Delta: 2, Window: 15,
	}}
	for want, got := range map[string][]byte{
		"01800101" + "01020102" + "020103" + "030301d4c0" + "0404636f7061" + "05076c6174656e6379" +
			"06083fe0000000000000" + "070203e8" + "08084000000000000000" + "09010f": h.encode(),
		"01010109" + "0a020405" + "0b0101": welcome{association: 9, keyID: 0x405, cipher: secure.AES256GCM}.encode(),
		"010c0101" + "0d026e6f":            refuse(RefusedVersion, "no").encode(),
		"010c0102":                         refuse(RefusedSettings, "").encode(),
		"010c0103":                         refuse(RefusedFeature, "").encode(),
		"010e0101" + "0f0103":              hello{features: featureMultipath, path: 3}.encode(),
		"01800102":                         hello{lane: LaneFeedback}.encode(),
	} {
		if hex.EncodeToString(got) != want {
			t.Errorf("got %x, want %s", got, want)
		}
	}
}
