package transport

import (
	"time"

	"sprouttunnel/internal/packet"
)

const (
	// acksPerFlight keeps a round trip under the eight samples that HyStart needs (RFC 9406, 4.2).
	acksPerFlight = 6
	// Slow start has sent twice its flight. A flow that has sent over slowStartFlights has left it.
	slowStartFlights = 3
	// restartIdle is a pause after which TCP has gone back to slow start (RFC 5681, 4.1).
	restartIdle = 500 * time.Millisecond
	// ackSlots is how many flows are followed. One that collides takes the slot.
	ackSlots = 256
)

// An ackFilter thins the acknowledgements that come back for TCP flows in slow start.
//
// HyStart ends slow start when the round trip rises. In a bond that happens as
// soon as a flow spills onto a longer path, however fast that is, and Cubic then
// takes ten seconds or more to fill it. With few acknowledgements it sees no rise.
//
// One is dropped only while data beyond it is on the way, which will draw another.
type ackFilter struct {
	flows *[ackSlots]tcpFlow
}

// A tcpFlow follows the sequence numbers of one flow.
type tcpFlow struct {
	flow   packet.Flow
	sentAt time.Duration
	// passed is the last acknowledgement that was let through, and acked the newest.
	start, sent, passed, acked uint32
	// roundEnd is where the present flight ends, and peak the bytes in the largest.
	roundEnd, peak uint32
	// gap is set once data has gone by unseen. A loss ends slow start, and any other cause makes peak wrong.
	gap bool
}

func (f *tcpFlow) inSlowStart() bool { return !f.gap && (f.sent-f.start)/slowStartFlights <= f.peak }

func seqAfter(a, b uint32) bool { return int32(a-b) > 0 }

// sent takes each packet that is queued for the peer.
func (a *ackFilter) sent(now time.Duration, inner []byte) {
	segment := packet.TCPSegment(inner)
	if segment == nil || segment.Payload() == 0 {
		return
	}
	if a.flows == nil {
		a.flows = new([ackSlots]tcpFlow)
	}
	flow, seq := packet.Classify(inner), segment.Seq()
	f := &a.flows[flow.Slot(ackSlots)]
	if f.flow != flow || (f.acked == f.sent && now-f.sentAt > restartIdle) {
		*f = tcpFlow{flow: flow, start: seq, sent: seq, passed: seq, acked: seq, roundEnd: seq}
	}
	if end := seq + uint32(segment.Payload()); seqAfter(end, f.sent) {
		f.gap = f.gap || seqAfter(seq, f.sent)
		f.sent, f.sentAt, f.peak = end, now, max(f.peak, end-f.passed)
	}
}

// drops takes a packet from the peer. Unless thin is set, it only keeps count.
func (a *ackFilter) drops(inner []byte, thin bool) bool {
	if a.flows == nil {
		return false
	}
	segment := packet.TCPSegment(inner)
	if segment == nil {
		return false
	}
	flow, ack := packet.Classify(inner).Reverse(), segment.Ack()
	f := &a.flows[flow.Slot(ackSlots)]
	if f.flow != flow || !seqAfter(ack, f.passed) || seqAfter(ack, f.sent) {
		return false
	}
	if !seqAfter(f.roundEnd, f.passed) {
		f.roundEnd = f.sent
	}
	// A repeated acknowledgement may be the only sign of a loss.
	thin = thin && ack != f.acked && segment.PlainAck() && f.inSlowStart()
	if seqAfter(ack, f.acked) {
		f.acked = ack
	}
	if thin && seqAfter(f.roundEnd, ack) && ack-f.passed < f.peak/acksPerFlight {
		return true
	}
	f.passed = ack
	return false
}
