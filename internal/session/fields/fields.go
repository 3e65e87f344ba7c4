// Package fields encodes a handshake's payload: a version byte and then fields,
// each a tag, a length and a value. A reader skips an unknown field unless its tag is critical.
package fields

import (
	"encoding/binary"
	"errors"
	"fmt"
	"math"
	"math/bits"
)

// Critical is the lowest tag that a reader must know.
const Critical byte = 0x80

// ErrMalformed is a payload that does not parse.
var ErrMalformed = errors.New("the handshake's payload is malformed")

// AppendNumber writes a big-endian number without its leading zero bytes.
func AppendNumber(b []byte, tag byte, v uint64) []byte {
	return AppendText(b, tag, string(binary.BigEndian.AppendUint64(nil, v)[bits.LeadingZeros64(v)/8:]))
}

// AppendText writes at most 255 bytes. An empty field is left out.
func AppendText(b []byte, tag byte, text string) []byte {
	if text == "" {
		return b
	}
	text = text[:min(len(text), math.MaxUint8)]
	return append(append(b, tag, byte(len(text))), text...)
}

// A Reader holds a payload's values that have not been read yet. An absent one
// reads as zero.
type Reader struct {
	unread    map[byte][]byte
	malformed bool
}

// Parse splits a payload, and leaves its version to the caller.
func Parse(payload []byte) (*Reader, error) {
	if len(payload) == 0 {
		return nil, ErrMalformed
	}
	f := &Reader{unread: map[byte][]byte{}}
	for rest := payload[1:]; len(rest) > 0; {
		if len(rest) < 2 || len(rest) < 2+int(rest[1]) {
			return nil, ErrMalformed
		}
		tag, end := rest[0], 2+int(rest[1])
		if _, repeated := f.unread[tag]; repeated {
			return nil, ErrMalformed
		}
		f.unread[tag], rest = rest[2:end], rest[end:]
	}
	return f, nil
}

// Text reads a value as it is.
func (f *Reader) Text(tag byte) string {
	value := f.unread[tag]
	delete(f.unread, tag)
	return string(value)
}

// Number reads a big-endian number.
func (f *Reader) Number(tag byte) (v uint64) {
	value := f.Text(tag)
	f.malformed = f.malformed || len(value) > 8
	for _, b := range []byte(value) {
		v = v<<8 | uint64(b)
	}
	return v
}

// Count reads a number that saturates, so that scaling it cannot wrap it into range.
func (f *Reader) Count(tag byte) int { return int(min(f.Number(tag), math.MaxInt32)) }

// Finish reports a value that was too long, or a critical field left unread.
func (f *Reader) Finish() error {
	if f.malformed {
		return ErrMalformed
	}
	for tag := Critical; tag != 0; tag++ {
		if _, ok := f.unread[tag]; ok {
			return fmt.Errorf("handshake field %d is from a later release: upgrade the older end", tag)
		}
	}
	return nil
}
