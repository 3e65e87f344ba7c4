package speedtest

import (
	"encoding/binary"
	"errors"
	"time"

	"sprouttunnel/internal/tcp"
)

// The first byte of a plaintext.
const (
	kindFrame byte = 1 + iota
	kindSegment
	kindAck
)

const (
	// frameSize, every frameInterval, is a voice call of 64 kbit/s.
	frameSize     = 160
	frameInterval = 20 * time.Millisecond
	// maxTime keeps sums of a peer's times from overflowing.
	maxTime = 24 * time.Hour
)

var errMalformed = errors.New("malformed speed test message")

// A direction is that of a phase's transfer.
type direction uint8

const (
	idle direction = iota
	down
	up
)

// An order is the client's description of a phase.
type order struct {
	// Phase counts from 1. Before the first it is 0.
	Phase uint8
	Load  direction
	// PacketSize is a segment's size with every header, and Packets the most to send.
	PacketSize uint16
	Packets    uint32
	// Length is how long to send. Limit, from the same start, ends the wait for what was sent.
	Length, Limit time.Duration
}

// A report is what an end received in a phase.
type report struct {
	// Final is set once the rest is, and Complete if the sender's last frame had arrived.
	Final, Complete bool
	// Payload bytes arrived within Span.
	Payload int64
	Span    time.Duration
	// Age is the call's delay, plus the difference between the two clocks.
	Age time.Duration
}

// A frame is a packet of the call. It repeats all that the other end needs to
// know, so any may be lost. The fields are exported for encoding/binary.
type frame struct {
	Kind byte
	// Sent is on the sender's clock, which starts when its lane opens.
	Sent  time.Duration
	Order order
	// Over says that the sender has finished the phase. With it, Rising says that its window was
	// still doubling, and Spent that it ran out of packets.
	Over, Rising, Spent bool
	// Leaving is the client's goodbye. Refused says that the client has used up the relay's hourly limit.
	Leaving, Refused bool
	Report           report
	// Least is the least delay of any frame received, plus the difference between the clocks.
	Least time.Duration
	// Bytes and Datagrams count all that the sender has sent.
	Bytes, Datagrams uint32
	// Address and Port are where the relay listens inside the tunnel.
	Address [16]byte
	Port    uint16
}

func (f *frame) put(buf []byte) int {
	f.Kind = kindFrame
	clear(buf[:frameSize])
	_, _ = binary.Encode(buf, binary.BigEndian, f) // It fits.
	return frameSize
}

// parseFrame ignores the padding, which is where a later release can add to it.
func parseFrame(b []byte) (f frame, err error) {
	if _, err := binary.Decode(b, binary.BigEndian, &f); err != nil || f.Kind != kindFrame || f.Order.Load > up {
		return f, errMalformed
	}
	for _, d := range []time.Duration{f.Sent, f.Order.Length, f.Order.Limit, f.Report.Span, f.Report.Age, f.Least} {
		if d < -maxTime || d > maxTime {
			return f, errMalformed
		}
	}
	return f, nil
}

// loadHeader is the kind, the phase, a sequence number and a timestamp.
const loadHeader = 1 + 1 + 4 + 4

func putLoadHeader(buf []byte, kind, phase byte, seq int64, stamp uint32) []byte {
	return binary.BigEndian.AppendUint32(binary.BigEndian.AppendUint32(append(buf[:0], kind, phase), uint32(seq)), stamp)
}

func putSegment(buf []byte, phase byte, s tcp.Segment, size int) int {
	clear(buf[:size])
	putLoadHeader(buf, kindSegment, phase, s.Seq, s.Stamp)
	return size
}

func putAck(buf []byte, phase byte, a *tcp.Ack) int {
	b := putLoadHeader(buf, kindAck, phase, a.Next, a.Echo)
	for _, block := range a.Blocks[:a.NumBlocks] {
		b = binary.BigEndian.AppendUint32(binary.BigEndian.AppendUint32(b, uint32(block.From)), uint32(block.To))
	}
	return len(b)
}

// parseSegment and parseAck take at least loadHeader bytes.
func parseSegment(b []byte) tcp.Segment {
	return tcp.Segment{Seq: sequence(b[2:]), Stamp: binary.BigEndian.Uint32(b[6:])}
}

func parseAck(b []byte) tcp.Ack {
	a := tcp.Ack{Next: sequence(b[2:]), Echo: binary.BigEndian.Uint32(b[6:])}
	for b = b[loadHeader:]; len(b) >= 8 && a.NumBlocks < tcp.MaxBlocks; b = b[8:] {
		a.Blocks[a.NumBlocks] = tcp.Block{From: sequence(b), To: sequence(b[4:])}
		a.NumBlocks++
	}
	return a
}

func sequence(b []byte) int64 { return int64(binary.BigEndian.Uint32(b)) }
