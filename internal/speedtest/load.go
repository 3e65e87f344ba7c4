package speedtest

import (
	"slices"
	"time"

	"sprouttunnel/internal/ring"
	"sprouttunnel/internal/tcp"
)

const (
	// maxInFlight is the most payload that Linux keeps in a queue, under its default limit of 4 MiB on a send buffer.
	maxInFlight = 3_600_000
	// maxAcks bounds those that wait to be sent.
	maxAcks = 256
	// ackSpacing keeps acknowledgements under the rate at which the tunnel would take
	// their flow for a video call, and slow a transfer for it. It never does so for TCP's.
	ackSpacing = 8 * time.Millisecond
)

// A source sends a phase's transfer.
//
// Linux leaves slow start early, and then takes some twenty seconds to fill a deep
// queue. A source stays in slow start until a loss or maxInFlight, and so reaches
// the state of a long transfer in the few seconds that it has.
type source struct {
	sender  *tcp.Sender
	stats   tcp.Stats
	waiting ring.Queue[tcp.Segment]
	buffer  int
	// left is the packets that it may yet send, copies included.
	left uint32
}

func newSource(now, roundTrip time.Duration, packets uint32, payload int) *source {
	s := &source{left: packets, buffer: maxInFlight / payload}
	s.sender = tcp.NewSender(tcp.Config{RTT: roundTrip, Buffer: s.buffer, NoHyStart: true}, &s.stats, func(segment tcp.Segment) {
		if s.waiting.Len() < s.buffer {
			s.waiting.Push(segment)
		}
	})
	s.sender.Write(now, tcp.Unlimited)
	return s
}

func (s *source) next(now time.Duration) (segment tcp.Segment, ok bool) {
	if s.sender.Tick(now); s.waiting.Len() == 0 || s.left == 0 {
		return segment, false
	}
	s.left--
	return s.waiting.Pop(), true
}

func (s *source) deadline() time.Duration {
	if s.waiting.Len() > 0 && s.left > 0 {
		return 0
	}
	return s.sender.Deadline()
}

// rising reports that neither a loss nor the buffer has stopped the window from doubling.
func (s *source) rising() bool {
	return s.stats.Reductions+s.stats.Timeouts <= s.stats.Undone && s.sender.Window() < s.buffer
}

// A sink receives a phase's transfer.
type sink struct {
	receiver *tcp.Receiver
	payload  int
	// waiting are sent together from sendAt, and the next ones ackSpacing later.
	waiting []tcp.Ack
	sendAt  time.Duration
}

func newSink(payload int) *sink {
	s := &sink{payload: payload}
	s.receiver = tcp.NewReceiver(func(a *tcp.Ack) {
		if n := len(s.waiting); n == maxAcks || n > 0 && covers(a, &s.waiting[n-1]) {
			s.waiting = s.waiting[:n-1]
		}
		s.waiting = append(s.waiting, *a)
	})
	return s
}

// covers reports whether a later acknowledgement names every segment that an earlier one does.
func covers(later, earlier *tcp.Ack) bool {
	for _, old := range earlier.Blocks[:earlier.NumBlocks] {
		if old.To > later.Next && !slices.ContainsFunc(later.Blocks[:later.NumBlocks], func(b tcp.Block) bool { return b.From <= old.From && b.To >= old.To }) {
			return false
		}
	}
	return true
}

// receive returns the payload so far. It ignores what no source could have sent, which bounds its memory.
func (s *sink) receive(now time.Duration, segment tcp.Segment) int64 {
	if segment.Seq <= s.receiver.Delivered()+int64(maxInFlight/s.payload) {
		s.receiver.Receive(now, segment)
	}
	return s.receiver.Arrived() * int64(s.payload)
}

func (s *sink) next(now time.Duration) (ack tcp.Ack, ok bool) {
	if s.receiver.Tick(now); len(s.waiting) == 0 || now < s.sendAt {
		return ack, false
	}
	if ack, s.waiting = s.waiting[0], s.waiting[1:]; len(s.waiting) == 0 {
		s.sendAt = now + ackSpacing
	}
	return ack, true
}

func (s *sink) deadline() time.Duration {
	if len(s.waiting) > 0 {
		return s.sendAt
	}
	return max(s.sendAt, s.receiver.Deadline())
}
