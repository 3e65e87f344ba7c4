package secure

import (
	"crypto/aes"
	"crypto/cipher"
	"encoding/binary"
	"errors"

	"golang.org/x/crypto/chacha20poly1305"
	"golang.org/x/sys/cpu"
	"golang.zx2c4.com/wireguard/replay"
)

const (
	// RejectAfterMessages bounds the datagrams that one key seals. It is the
	// confidentiality limit of AES-GCM for packets of up to 2 KiB (RFC 9001,
	// appendix B.1.1), and it keeps the 32-bit counter far from wrapping.
	RejectAfterMessages = 1 << 28
	// RekeyAfterMessages leaves half of a key's datagrams for replacing it.
	RekeyAfterMessages = RejectAfterMessages / 2
)

// The reasons for which a datagram does not open.
var (
	ErrForged   = errors.New("the datagram is not authentic")
	ErrReplayed = errors.New("the datagram is a duplicate or too old")
)

// A Cipher is the AEAD that seals datagrams. The values are on the wire.
type Cipher byte

// Every implementation has ChaCha20Poly1305.
const (
	ChaCha20Poly1305 Cipher = iota
	AES256GCM
)

func (c Cipher) String() string {
	if c == AES256GCM {
		return "AES-256-GCM"
	}
	return "ChaCha20-Poly1305"
}

// HasAES reports whether this processor runs AES-GCM in hardware. Without
// that, it is slow and its timing leaks the key.
func HasAES() bool {
	return cpu.X86.HasAES && cpu.X86.HasPCLMULQDQ || cpu.ARM64.HasAES && cpu.ARM64.HasPMULL
}

func (c Cipher) aead(key *[32]byte) cipher.AEAD {
	if c == AES256GCM {
		return must(cipher.NewGCM(must(aes.NewCipher(key[:]))))
	}
	return must(chacha20poly1305.New(key[:]))
}

// must is for constructors that fail only on a key of the wrong length.
func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

// Secrets are what a handshake yields: one key for each direction.
type Secrets struct{ send, receive [32]byte }

// Keys seal and open the datagrams of one handshake.
type Keys struct {
	sealer, opener cipher.AEAD
	remote         KeyID
	main, calls    counters
	nonce          [12]byte // a local would escape to the heap through the AEAD
}

// counters are one lane's.
type counters struct {
	sent, opened uint32 // one more than the highest each way
	window       replay.Filter
}

// lane returns the counters of a type of datagram, and keeps its nonces apart from the other lane's.
func (k *Keys) lane(t Type) *counters {
	if t == TypeCallLane {
		k.nonce[7] = 1
		return &k.calls
	}
	k.nonce[7] = 0
	return &k.main
}

// NewKeys makes the keys that the other end knows as remote. It erases s, so
// that no second set can repeat their nonces.
func NewKeys(s *Secrets, c Cipher, remote KeyID) *Keys {
	k := &Keys{sealer: c.aead(&s.send), opener: c.aead(&s.receive), remote: remote}
	*s = Secrets{}
	return k
}

// Seal turns the n bytes of plaintext at buf[HeaderSize:] into a datagram at
// the start of buf, and returns its length: zero if the keys are Exhausted.
func (k *Keys) Seal(t Type, buf []byte, n int) int {
	if k.Exhausted() {
		return 0
	}
	buf, c := buf[:n+Overhead], k.lane(t)
	binary.BigEndian.PutUint32(buf, prefix(t, k.remote))
	binary.BigEndian.PutUint32(buf[prefixSize:], c.sent)
	binary.BigEndian.PutUint32(k.nonce[8:], c.sent)
	c.sent++
	body := buf[HeaderSize : HeaderSize+n]
	k.sealer.Seal(body[:0], k.nonce[:], body, buf[:HeaderSize])
	return len(buf)
}

// Open decrypts a datagram in place, overwriting it even on failure. newest
// reports that no datagram sealed after it on its lane has been opened.
func (k *Keys) Open(datagram []byte) (plaintext []byte, newest bool, err error) {
	if len(datagram) < Overhead {
		return nil, false, ErrForged
	}
	counter, c := Counter(datagram), k.lane(Type(datagram[0]))
	binary.BigEndian.PutUint32(k.nonce[8:], counter)
	body := datagram[HeaderSize:]
	plaintext, err = k.opener.Open(body[:0], k.nonce[:], body, datagram[:HeaderSize])
	if err != nil {
		return nil, false, ErrForged
	}
	// The filter records what it checks, so it must see only authentic counters.
	if !c.window.ValidateCounter(uint64(counter), RejectAfterMessages) {
		return nil, false, ErrReplayed
	}
	newest = counter >= c.opened
	c.opened = max(c.opened, counter+1)
	return plaintext, newest, nil
}

// Worn reports that either direction has used enough counters to need new keys.
func (k *Keys) Worn() bool {
	return max(k.main.sent+k.calls.sent, k.main.opened+k.calls.opened) >= RekeyAfterMessages
}

// Exhausted reports that the keys seal no more.
func (k *Keys) Exhausted() bool { return k.main.sent+k.calls.sent >= RejectAfterMessages }

// SkipTo moves the sending counter forward, so that tests can reach the limits.
func (k *Keys) SkipTo(counter uint32) { k.main.sent = max(k.main.sent, counter) }
