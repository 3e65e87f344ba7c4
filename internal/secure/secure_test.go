package secure

import (
	"bytes"
	"encoding/binary"
	"encoding/hex"
	"errors"
	"io"
	"math/rand/v2"
	"testing"

	"github.com/flynn/noise"
	"golang.org/x/crypto/blake2s"
)

var (
	client, relay = NewIdentity([32]byte{1: 1}), NewIdentity([32]byte{1: 2})
	ciphers       = []Cipher{ChaCha20Poly1305, AES256GCM}
	stamp         = Stamp{Run: 5, Serial: 6}
)

func pairings() (atClient, atRelay *Pairing) {
	return must(NewPairing(client, relay.Public(), [32]byte{3})), must(NewPairing(relay, client.Public(), [32]byte{3}))
}

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// handshake returns both ends' keys and both messages, the same every time.
func handshake(t testing.TB, c Cipher) (up, down *Keys, initiation, response []byte) {
	atClient, atRelay := pairings()
	random := rand.NewChaCha8([32]byte{})
	initiator, initiation, err := atClient.Initiate(random, 0x010203, stamp, []byte("hello"))
	check(t, err)
	responder, hello, err := atRelay.Accept(random, initiation)
	check(t, err)
	response, relaySecrets, err := responder.Respond([]byte("welcome"))
	check(t, err)
	welcome, clientSecrets, err := initiator.Finish(response)
	check(t, err)
	if string(hello) != "hello" || string(welcome) != "welcome" {
		t.Fatalf("the payloads arrived as %q and %q", hello, welcome)
	}
	return NewKeys(clientSecrets, c, 0x040506), NewKeys(relaySecrets, c, 0x010203), initiation, response
}

func seal(k *Keys, text string) []byte {
	buf := make([]byte, len(text)+Overhead)
	return buf[:k.Seal(TypeData, buf, copy(buf[HeaderSize:], text))]
}

// The digests pin this release's bytes, which every later one must speak.
func TestWireFormatIsStable(t *testing.T) {
	for c, want := range map[Cipher]string{
		ChaCha20Poly1305: "9368854255148b70729ad41bb795d28ae74b2687244f6d15fb1280ef0e1d88cb",
		AES256GCM:        "304f21ec6506e5fb1119486179bb58793353c6eac3b9587a656f10f73bf07dde",
	} {
		up, down, initiation, response := handshake(t, c)
		seal(up, "")
		data := seal(up, "up")
		if len(initiation) != InitiationOverhead+5 || len(response) != ResponseOverhead+7 || hex.EncodeToString(data[:HeaderSize]) != "0304050600000001" {
			t.Errorf("%v: sizes %d and %d, header %x", c, len(initiation), len(response), data[:HeaderSize])
		}
		if got := blake2s.Sum256(bytes.Join([][]byte{initiation, response, data, seal(down, "down")}, nil)); hex.EncodeToString(got[:]) != want {
			t.Errorf("%v: the digest is %x", c, got)
		}
	}
}

func TestOpen(t *testing.T) {
	for _, c := range ciphers {
		up, down, _, _ := handshake(t, c)
		first, second := seal(up, "first"), seal(up, "second")
		farAhead := bytes.Clone(second)
		farAhead[5] = 0xff
		for i, step := range []struct {
			datagram []byte
			text     string
			newest   bool
			err      error
		}{
			{farAhead, "", false, ErrForged}, // and it must not move the window
			{seal(down, "reflected"), "", false, ErrForged},
			{second[:Overhead-1], "", false, ErrForged},
			{second, "second", true, nil},
			{first, "first", false, nil},
			{first, "", false, ErrReplayed},
		} {
			text, newest, err := down.Open(bytes.Clone(step.datagram))
			if string(text) != step.text || newest != step.newest || !errors.Is(err, step.err) {
				t.Errorf("%v, step %d: %q, %v, %v", c, i, text, newest, err)
			}
		}
	}
}

func TestTheCallLaneHasItsOwnNoncesAndReplayWindow(t *testing.T) {
	up, down, _, _ := handshake(t, ChaCha20Poly1305)
	sealAs := func(kind Type) []byte {
		buf := make([]byte, Overhead+8)
		return buf[:up.Seal(kind, buf, 8)]
	}
	late, first := sealAs(TypeData), sealAs(TypeCallLane)
	if Counter(late) != Counter(first) || bytes.Equal(late[HeaderSize:][:8], first[HeaderSize:][:8]) {
		t.Fatalf("the lanes share a key stream: %x and %x", late, first)
	}
	for range 10_000 {
		_, _, err := down.Open(sealAs(TypeCallLane))
		check(t, err)
	}
	if _, newest, err := down.Open(late); err != nil || !newest {
		t.Errorf("an overtaken datagram of the main lane: newest %v, %v", newest, err)
	}
}

func TestCounterLimits(t *testing.T) {
	up, down, _, _ := handshake(t, AES256GCM)
	old := seal(up, "")
	if up.Worn() {
		t.Error("new keys are worn")
	}
	up.SkipTo(RejectAfterMessages - 1)
	_, _, err := down.Open(seal(up, "last"))
	check(t, err)
	up.SkipTo(0)
	if !up.Worn() || !down.Worn() || !up.Exhausted() || len(seal(up, "more")) != 0 {
		t.Error("the keys seal past their limit")
	}
	if _, _, err := down.Open(old); !errors.Is(err, ErrReplayed) {
		t.Errorf("a datagram from before the window: %v", err)
	}
}

func TestStampNamesItsWriter(t *testing.T) {
	_, _, initiation, _ := handshake(t, 0)
	_, atRelay := pairings()
	bucket, _ := relay.BucketOf(initiation)
	if got, ok := atRelay.ReadStamp(initiation); !ok || got != stamp || bucket != atRelay.Bucket() {
		t.Errorf("stamp %v, %v; bucket %d, want %d", got, ok, bucket, atRelay.Bucket())
	}
	other := must(NewPairing(relay, NewIdentity([32]byte{1: 9}).Public(), [32]byte{3}))
	if _, ok := other.ReadStamp(initiation); ok {
		t.Error("another client's pairing read the stamp")
	}
	if _, _, err := other.Accept(rand.NewChaCha8([32]byte{}), initiation); !errors.Is(err, ErrForged) {
		t.Errorf("one client passed as another: %v", err)
	}
}

func TestForgedResponseLeavesTheHandshakeOpen(t *testing.T) {
	_, _, _, response := handshake(t, 0)
	atClient, _ := pairings()
	initiator, _, err := atClient.Initiate(rand.NewChaCha8([32]byte{}), 0x010203, stamp, []byte("hello"))
	check(t, err)
	lowOrder := bytes.Clone(response)
	clear(lowOrder[prefixSize:][:keySize])
	for i, step := range []struct {
		datagram []byte
		err      error
	}{{lowOrder, ErrForged}, {response, nil}, {response, ErrForged}} {
		if _, _, err := initiator.Finish(step.datagram); !errors.Is(err, step.err) {
			t.Errorf("step %d: %v", i, err)
		}
	}
}

func TestHistory(t *testing.T) {
	var h History
	admit := func(s Stamp, tag uint64) Freshness {
		return h.Admit(s, append(binary.BigEndian.AppendUint64(nil, tag), make([]byte, TagSize-8)...))
	}
	expect := func(s Stamp, tag uint64, want Freshness) {
		t.Helper()
		if got := admit(s, tag); got != want {
			t.Errorf("%v with tag %d: got %v, want %v", s, tag, got, want)
		}
	}
	expect(Stamp{1, 5}, 1, Fresh)
	expect(Stamp{1, 5}, 1, Replayed)
	expect(Stamp{2, 1}, 2, Fresh)
	expect(Stamp{1, 3}, 3, Doubtful)
	expect(Stamp{1, 3}, 3, Replayed)
	expect(Stamp{1, 5}, 4, Doubtful)
	h.Confirm(Stamp{1, 3}, true)
	h.Confirm(Stamp{2, 1}, true)
	expect(Stamp{1, 2}, 5, Replayed)
	expect(Stamp{1, 4}, 6, Fresh)
	for run := range uint64(RememberedRuns - 1) {
		admit(Stamp{10 + run, 1}, 10+run)
	}
	if !h.Confirmed(1) || h.Confirmed(2) || h.Confirmed(10) || len(h.runs) != RememberedRuns || len(h.tags) != RememberedInitiations {
		t.Error("a full history did not forget just its stalest run")
	}
}

// FuzzHandshake reaches the Noise reader behind the MACs, as a key holder could.
func FuzzHandshake(f *testing.F) {
	_, _, initiation, response := handshake(f, 0)
	f.Add(initiation)
	f.Add(response[:len(response)-TagSize])
	atClient, atRelay := pairings()
	f.Fuzz(func(t *testing.T, datagram []byte) {
		random := rand.NewChaCha8([32]byte{})
		if _, hello, err := atRelay.Accept(random, datagram); err == nil && string(hello) != "hello" {
			t.Fatalf("the relay accepted %q", hello)
		}
		initiator, _, err := atClient.Initiate(random, 0x010203, stamp, []byte("hello"))
		check(t, err)
		signed := append(bytes.Clone(datagram), atClient.responseMAC(initiator.ephemeral, datagram)...)
		if welcome, _, err := initiator.Finish(signed); err == nil && string(welcome) != "welcome" {
			t.Fatalf("the client accepted %q", welcome)
		}
	})
}

func BenchmarkSealAndOpen(b *testing.B) {
	for _, c := range ciphers {
		b.Run(c.String(), func(b *testing.B) {
			up, down, _, _ := handshake(b, c)
			buf := make([]byte, 1472)
			b.SetBytes(int64(len(buf)))
			for b.Loop() {
				if _, _, err := down.Open(buf[:up.Seal(TypeData, buf, len(buf)-Overhead)]); err != nil {
					b.Fatal(err)
				}
			}
		})
	}
}

// With such a point, every secret that the ephemeral key enters is known to all.
func TestEphemeralKeyOfLowOrderIsRefused(t *testing.T) {
	atClient, atRelay := pairings()
	initiation := append(binary.BigEndian.AppendUint32(nil, prefix(TypeInitiation, 1)), 0)
	state, err := noise.NewHandshakeState(noise.Config{
		CipherSuite: noise.NewCipherSuite(zeroEphemeral{noise.DH25519}, noise.CipherChaChaPoly, noise.HashBLAKE2s),
		Pattern:     noise.HandshakeIK, Initiator: true, Prologue: append([]byte("SproutTunnel"), initiation[:prefixSize]...),
		PresharedKey: atClient.preshared[:], PresharedKeyPlacement: 2, PeerStatic: relay.public[:],
		StaticKeypair: noise.DHKey{Private: client.private.Bytes(), Public: client.public[:]},
	})
	check(t, err)
	initiation, _, _, err = state.WriteMessage(initiation, nil)
	check(t, err)
	if _, _, err := atRelay.Accept(nil, atClient.appendStamp(initiation, stamp)); !errors.Is(err, ErrForged) {
		t.Errorf("got %v", err)
	}
}

// zeroEphemeral sends the point zero, and uses the secret that it yields.
type zeroEphemeral struct{ noise.DHFunc }

func (zeroEphemeral) GenerateKeypair(io.Reader) (noise.DHKey, error) {
	return noise.DHKey{Public: make([]byte, keySize)}, nil
}

func (z zeroEphemeral) DH(private, public []byte) ([]byte, error) {
	if private == nil {
		return make([]byte, keySize), nil
	}
	return z.DHFunc.DH(private, public)
}
