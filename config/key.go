package config

import (
	"crypto/rand"
	"encoding/base64"
	"errors"
	"fmt"
	"io"

	"golang.org/x/crypto/curve25519"
)

const hidden = "(hidden)"

// A Key is a secret: a Curve25519 private key or a pre-shared key. Printing,
// logging or marshalling one gives "(hidden)"; only Reveal spells it out.
type Key [32]byte

// A PublicKey is a Curve25519 public key. It prints in WireGuard's base64 form.
type PublicKey [32]byte

// GenerateKey returns a random key. It is clamped as in RFC 7748, section 5,
// which suits a private key and costs a pre-shared key five of its 256 bits.
func GenerateKey() Key {
	var k Key
	_, _ = rand.Read(k[:]) // documented never to fail
	k[0] &= 248
	k[31] = k[31]&127 | 64
	return k
}

// ParseKey reads a key in WireGuard's base64 form. Its errors do not quote the text.
func ParseKey(text string) (Key, error) {
	text = trim(text)
	raw, err := base64.StdEncoding.DecodeString(text)
	if err != nil || len(raw) != len(Key{}) {
		return Key{}, fmt.Errorf(`not a key: a key is 44 characters of base64 that end in "=", and this has %d characters; copy it again`, len([]rune(text)))
	}
	if Key(raw).IsZero() {
		return Key{}, errors.New("the key is all zeros: make one with `sprouttunnel genkey`")
	}
	return Key(raw), nil
}

// ReadKey reads one key, saved in any way that a configuration file may be.
func ReadKey(r io.Reader) (Key, error) {
	data, err := readAll(r)
	if err != nil {
		return Key{}, err
	}
	return decodeKey(data)
}

func decodeKey(data []byte) (Key, error) {
	doc, err := decode(data)
	if err != nil {
		return Key{}, err
	}
	return ParseKey(doc.text)
}

// ParsePublicKey reads a public key in WireGuard's base64 form.
func ParsePublicKey(text string) (PublicKey, error) {
	k, err := ParseKey(text)
	return PublicKey(k), err
}

// Public returns the public half of a private key.
func (k Key) Public() PublicKey {
	public, _ := curve25519.X25519(k[:], curve25519.Basepoint) // fails only for a point of low order
	return PublicKey(public)
}

// ownsKey reports whether other is either half of this end's own key.
func ownsKey(private Key, public, other PublicKey) bool {
	return other == public || other == PublicKey(private)
}

// IsZero reports whether the key is absent.
func (k Key) IsZero() bool { return k == Key{} }

// Reveal returns the secret in WireGuard's base64 form.
func (k Key) Reveal() string { return base64.StdEncoding.EncodeToString(k[:]) }

// String hides the key.
func (Key) String() string { return hidden }

// Format hides the key from every verb, %x and %#v included.
func (Key) Format(f fmt.State, _ rune) { _, _ = io.WriteString(f, hidden) }

// MarshalText hides the key from encoders.
func (Key) MarshalText() ([]byte, error) { return []byte(hidden), nil }

// String returns the key in WireGuard's base64 form.
func (k PublicKey) String() string { return base64.StdEncoding.EncodeToString(k[:]) }

// MarshalText returns the key in WireGuard's base64 form.
func (k PublicKey) MarshalText() ([]byte, error) { return []byte(k.String()), nil }
