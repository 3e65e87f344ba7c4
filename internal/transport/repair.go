package transport

import (
	"time"

	"sprouttunnel/internal/ring"
	"sprouttunnel/internal/wire"
)

// unnumbered stands for the number of a packet that has none.
const unnumbered = -1

// A sentPacket is one copy of a numbered packet in flight.
type sentPacket struct {
	number int64
	sentAt time.Duration
	// timeout is fixed when the packet leaves, so that a growing queue cannot put off its reinjection for ever.
	timeout time.Duration
}

// A pathRepair tracks the numbered packets in flight on one path, and finds those that are lost.
type pathRepair struct {
	sent ring.Queue[sentPacket]
	// skipDue is set while the peer may be waiting for packets that were abandoned.
	skipDue bool
}

// track notes that the last byte of a packet is leaving.
func (r *pathRepair) track(now time.Duration, number int64, out *sender) {
	if number != unnumbered {
		r.sent.Push(sentPacket{number, now, out.replyTimeout() * 3 / 2})
	}
}

// oldest returns the oldest packet in flight that is still unacknowledged, or nil.
func (r *pathRepair) oldest(unacked *retransmitBuffer) *sentPacket {
	for ; r.sent.Len() > 0; r.sent.Pop() {
		if s := r.sent.At(0); unacked.find(s.number) != nil {
			return s
		}
	}
	return nil
}

// detectLoss follows a report that covers the numbers below covered, and whose newest datagram
// left at echo. A packet is lost if a datagram sent well after it has arrived (RFC 8985).
func (r *pathRepair) detectLoss(unacked *retransmitBuffer, covered int64, echo time.Duration) {
	for s := r.oldest(unacked); s != nil && s.number < covered && s.sentAt+reorderSpan <= echo+wire.StampUnit; s = r.oldest(unacked) {
		unacked.lose(r.sent.Pop().number)
	}
}

// loseAll counts every packet in flight as lost, so that other paths resend them.
func (r *pathRepair) loseAll(unacked *retransmitBuffer) {
	for r.sent.Len() > 0 {
		unacked.lose(r.sent.Pop().number)
	}
	r.skipDue = false
}

// appendSkip tells the peer, if that is due, which packets it need not wait for.
func (r *pathRepair) appendSkip(b []byte, unacked *retransmitBuffer) []byte {
	due := r.skipDue && unacked.cumulativeAck < unacked.first
	if r.skipDue = false; !due {
		return b
	}
	return wire.AppendFloor(b, uint32(unacked.first))
}
