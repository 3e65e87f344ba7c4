// Package wire encodes the plaintext of a data datagram: an 8-byte header with
// Sprout's fields, then frames. docs/internals/frames.md is the specification.
//
// Parsers accept any bytes without panicking, and return slices of their input.
// The package holds no state.
package wire

import (
	"encoding/binary"
	"errors"
	"math"
	"slices"
	"time"
)

// ErrMalformed reports plaintext that no correct peer sends.
var ErrMalformed = errors.New("malformed frame")

const (
	// HeaderBytes is the size of a Header.
	HeaderBytes = 8
	// SeqBits is how much of a byte count is sent: enough for 128 MiB in
	// flight, which is 1 Gbit/s for a second.
	SeqBits = 28
	// StampBits is how much of a timestamp is sent; it wraps every 67 s.
	StampBits = 20
	// StampUnit is the resolution of times on the wire.
	StampUnit = 64 * time.Microsecond
	// MaxTimeToNext is the longest pause that a header can announce.
	MaxTimeToNext = 63 * time.Millisecond
	// Paths is the number of values that Header.Path cycles through.
	Paths = 4
)

// A Header opens every plaintext.
type Header struct {
	// Seq is the low bits of the count of bytes sent before this datagram.
	Seq uint32
	// Stamp is the low bits of the time of sending, in StampUnits.
	Stamp uint32
	// Throwaway is how far below Seq the throwaway number lies: what is
	// missing below that is lost. Encoding rounds it up, which only delays a write-off.
	Throwaway int64
	// TimeToNext is the pause that the sender expects after this datagram,
	// rounded up to a millisecond.
	TimeToNext time.Duration
	// Path changes when the sender moves to another network path.
	Path uint8
	// Rebase flips when the sender finds that the base delay has risen.
	Rebase bool
}

// throwaways holds the distances that a header can carry: zero, then six steps
// to each doubling from 64 bytes.
var throwaways = func() (t [128]int64) {
	for code := 1; code < len(t); code++ {
		t[code] = (int64(6+(code-1)%6) << (6 + (code-1)/6)) / 6
	}
	return t
}()

// Put writes the header to the start of b.
func (h Header) Put(b []byte) {
	throwaway, _ := slices.BinarySearch(throwaways[:len(throwaways)-1], h.Throwaway)
	pause := (min(max(h.TimeToNext, 0), MaxTimeToNext) + time.Millisecond - 1) / time.Millisecond
	v := low(uint64(h.Seq), SeqBits)<<36 | low(uint64(h.Stamp), StampBits)<<16 |
		uint64(throwaway)<<9 | uint64(pause)<<3 | uint64(h.Path%Paths)<<1
	if h.Rebase {
		v |= 1
	}
	binary.BigEndian.PutUint64(b, v)
}

// ParseHeader splits a plaintext into its header and its frames.
func ParseHeader(b []byte) (h Header, frames []byte, err error) {
	if len(b) < HeaderBytes {
		return Header{}, nil, ErrMalformed
	}
	v := binary.BigEndian.Uint64(b)
	return Header{
		Seq:        uint32(v >> 36),
		Stamp:      uint32(low(v>>16, StampBits)),
		Throwaway:  throwaways[low(v>>9, 7)],
		TimeToNext: time.Duration(low(v>>3, 6)) * time.Millisecond,
		Path:       uint8(low(v>>1, 2)),
		Rebase:     v&1 == 1,
	}, b[HeaderBytes:], nil
}

// Stamp returns the timestamp for t.
func Stamp(t time.Duration) uint32 { return uint32(low(uint64(t/StampUnit), StampBits)) }

// Unwrap returns the number closest to near whose lowest bits are those of v.
func Unwrap(v uint32, bits uint, near int64) int64 {
	shift := 64 - bits
	return near + (int64(v)-near)<<shift>>shift
}

// Unstamp returns the time closest to near that has the given timestamp.
func Unstamp(stamp uint32, near time.Duration) time.Duration {
	return time.Duration(Unwrap(stamp, StampBits, int64(near/StampUnit))) * StampUnit
}

func low(v uint64, bits uint) uint64 { return v & (math.MaxUint64 >> (64 - bits)) }
