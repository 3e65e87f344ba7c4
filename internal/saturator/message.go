// Package saturator is the Saturator of the Sprout paper (section 4.1): it keeps
// both directions of a link backlogged and logs when datagrams cross, which is
// then every moment at which they could have.
//
// It runs on lanes of a session, so only an authenticated client can use it,
// and that client's tunnel keeps its keys and queues. Like a session it has no
// goroutines, sockets or clock reads, and is not safe for concurrent use. Sizes
// are bytes on the link. docs/reference/recording.md gives the format.
package saturator

import (
	"encoding/binary"
	"errors"
	"time"
)

const (
	version = 1

	// flagLoad marks a datagram that is padded to fill the link.
	flagLoad = 1 << 0
	// flagTwoLinks says that reports have a link of their own.
	flagTwoLinks = 1 << 1
	// flagStop asks the relay to send no more load.
	flagStop = 1 << 2

	// maxField keeps sums of fields, and microseconds as a Duration, from overflowing.
	maxField = 1 << 48
)

var errMalformed = errors.New("malformed saturator message")

// A mark numbers and stamps a datagram. The receiver echoes the
// newest, so the sender keeps nothing for each datagram in flight.
type mark struct {
	sent   int64 // load so far, with this datagram
	micros int64 // since the recording began
}

func (m mark) at() time.Duration { return micros(m.micros) }

func micros(n int64) time.Duration { return time.Duration(n) * time.Microsecond }

// A report is what a receiver has seen of the other direction.
type report struct {
	echo         mark
	queuedMicros int64 // how long the echoed datagram waited
	heldMicros   int64 // how long ago it arrived
	received     int64
	rate         int64 // bytes a second, while the link had work
	largest      int64 // of the load datagrams
}

// A message is one plaintext. Each carries a report, load or not.
type message struct {
	flags, recording int64
	mark             mark
	report           report
	// credit is the load that the relay wants to send in all, or that the client allows.
	credit int64
	// logOffset is where log lies in the uplink's log, or how much the client has.
	logOffset int64
	log       []byte
}

func (m *message) fields() [13]*int64 {
	r := &m.report
	return [...]*int64{
		&m.flags, &m.recording,
		&m.mark.sent, &m.mark.micros,
		&r.echo.sent, &r.echo.micros,
		&r.queuedMicros, &r.heldMicros, &r.received, &r.rate, &r.largest,
		&m.credit, &m.logOffset,
	}
}

// put writes m to buf, pads it to size, and returns its length.
func (m *message) put(buf []byte, size int) int {
	b := append(buf[:0], version)
	for _, f := range m.fields() {
		b = binary.AppendUvarint(b, uint64(*f))
	}
	b = append(binary.AppendUvarint(b, uint64(len(m.log))), m.log...)
	size = max(size, len(b))
	clear(buf[len(b):size])
	return size
}

// parse ignores what follows the log, which is where a later release can add to it.
func parse(b []byte) (m message, err error) {
	if len(b) == 0 || b[0] != version {
		return m, errMalformed
	}
	b = b[1:]
	for _, f := range m.fields() {
		if *f, b = takeNumber(b); *f < 0 {
			return m, errMalformed
		}
	}
	size, b := takeNumber(b)
	if size < 0 || size > int64(len(b)) {
		return m, errMalformed
	}
	m.log = b[:size]
	return m, nil
}

// takeNumber returns a negative number if b does not start with a sound one.
func takeNumber(b []byte) (int64, []byte) {
	v, n := binary.Uvarint(b)
	if n <= 0 || v > maxField {
		return -1, b
	}
	return int64(v), b[n:]
}
