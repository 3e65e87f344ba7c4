package secure

import (
	"encoding/binary"
	"sync"

	"golang.org/x/crypto/blake2s"
	"golang.org/x/crypto/chacha20poly1305"
)

// A Stamp orders a client's initiations without a clock.
type Stamp struct {
	// Run is a random number that the client draws when it starts.
	Run uint64
	// Serial rises with each of the run's initiations, from 1. The series take turns at the numbers.
	Serial uint32
}

// Series is how many series of handshakes can overtake each other freely.
const Series = 4

// Advance moves to the next serial of a series.
func (s *Stamp) Advance(series uint32) { s.Serial = (s.Serial+Series-1)/Series*Series + 1 + series }

func (s *Stamp) series() uint32 { return (s.Serial - 1) % Series }

const (
	stampSize       = 12
	sealedStampSize = stampSize + TagSize
)

// BucketOf returns the Bucket of the pairing that an initiation for this relay
// claims to come from. It fails if the datagram cannot be an initiation.
func (id *Identity) BucketOf(datagram []byte) (byte, bool) {
	if !isInitiation(datagram) {
		return 0, false
	}
	return datagram[prefixSize] ^ bucketMask(&id.public, datagram), true
}

// bucketMask hides the bucket from anyone who lacks the relay's public key.
func bucketMask(relay *[32]byte, initiation []byte) byte {
	var input [2 * keySize]byte
	copy(input[:], relay[:])
	copy(input[keySize:], ephemeralOf(initiation))
	return blake2s.Sum256(input[:])[0]
}

// appendStamp ends an initiation with a stamp that authenticates all of it.
// The nonce is part of the ephemeral key, which is never used twice.
func (p *Pairing) appendStamp(initiation []byte, s Stamp) []byte {
	plain := binary.BigEndian.AppendUint32(binary.BigEndian.AppendUint64(nil, s.Run), s.Serial)
	nonce := ephemeralOf(initiation)[:chacha20poly1305.NonceSizeX]
	return append(initiation, p.stamper.Seal(nil, nonce, plain, initiation)...)
}

// stampBuffers spares ReadStamp an allocation: a local would escape through the AEAD.
var stampBuffers = sync.Pool{New: func() any { return new([stampSize]byte) }}

// ReadStamp returns an initiation's stamp if one of p's two ends wrote it.
func (p *Pairing) ReadStamp(datagram []byte) (Stamp, bool) {
	if !isInitiation(datagram) {
		return Stamp{}, false
	}
	end := len(datagram) - sealedStampSize
	nonce := ephemeralOf(datagram)[:chacha20poly1305.NonceSizeX]
	buf := stampBuffers.Get().(*[stampSize]byte)
	defer stampBuffers.Put(buf)
	plain, err := p.stamper.Open(buf[:0], nonce, datagram[end:], datagram[:end])
	if err != nil {
		return Stamp{}, false
	}
	return Stamp{Run: binary.BigEndian.Uint64(plain), Serial: binary.BigEndian.Uint32(plain[8:])}, true
}
