// Package secure holds the tunnel's cryptography: the Noise IKpsk2 handshake,
// the cheap check that guards it, and the keys that seal datagrams.
//
// It guarantees that a key never seals twice with one nonce and never opens one
// datagram twice. It reads no clock and takes its randomness as an argument.
// An Identity and a Pairing are immutable; the other types are not
// safe for concurrent use. docs/internals/protocol.md gives the formats.
package secure

import "encoding/binary"

// A Type is a datagram's first byte.
type Type byte

// The datagram types. Any other is dropped.
const (
	TypeInitiation Type = 1 + iota
	TypeResponse
	TypeData
	TypeControl
	// TypeCallLane is data on the call lane. It overtakes the rest, so it has counters of its own.
	TypeCallLane
)

// Sealed reports whether datagrams of the type are sealed under a handshake's keys.
func (t Type) Sealed() bool { return t >= TypeData && t <= TypeCallLane }

const (
	// HeaderSize is a sealed datagram's type, key id and counter.
	HeaderSize = prefixSize + 4
	// TagSize is the authentication tag of both ciphers.
	TagSize = 16
	// Overhead is what sealing adds to a plaintext.
	Overhead = HeaderSize + TagSize

	// prefixSize is the type and key id, with which every datagram starts.
	prefixSize = 4
)

// A KeyID names one handshake's keys at the end that chose it. It has 24 bits.
type KeyID uint32

// MaxKeyID is the largest KeyID.
const MaxKeyID KeyID = 1<<24 - 1

// Peek reads a datagram's type and key id, neither yet authenticated. The type
// is zero if the datagram is too short to be of any.
func Peek(datagram []byte) (Type, KeyID) {
	if len(datagram) < Overhead {
		return 0, 0
	}
	return Type(datagram[0]), KeyID(binary.BigEndian.Uint32(datagram)) & MaxKeyID
}

// Counter reads the counter of a sealed datagram that Peek has accepted.
func Counter(datagram []byte) uint32 { return binary.BigEndian.Uint32(datagram[prefixSize:]) }

func prefix(t Type, id KeyID) uint32 { return uint32(t)<<24 | uint32(id&MaxKeyID) }
