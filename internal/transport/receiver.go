package transport

import (
	"time"

	"sprouttunnel/forecast"
	"sprouttunnel/internal/congestion"
	"sprouttunnel/internal/packet"
	"sprouttunnel/internal/wire"
)

// noPromise stands for a time-to-next that the sender left open.
const noPromise = 24 * time.Hour

// A frameCount holds one datagram to the costly frames that a sender needs: the
// tail of one packet, the head of the next, and a report. Each takes a few bytes
// to send, and a buffer or a step of the controller to receive.
type frameCount struct{ fragments, reports int }

func (n *frameCount) admit(kind wire.Kind) bool {
	switch kind {
	case wire.KindFragment:
		n.fragments++
	case wire.KindFeedback:
		n.reports++
	default:
	}
	return n.fragments <= 2 && n.reports <= 1
}

// A receiver is what one end knows of the direction that it receives in.
type receiver struct {
	engine      forecast.Engine
	ledger      ledger
	baseline    baseline
	access      accessDelay
	reassembler reassembler

	// These describe the newest datagram.
	heard              bool
	stamp              uint32
	arrived            time.Duration
	queued             time.Duration
	rebase             bool
	probed             int
	receivedBytes      uint64
	receivedRate, loss meter

	// reportAt is when feedback must leave even alone.
	reportAt, reportedAt time.Duration
	// accessDueAt is when feedback should next bring the access delay.
	accessDueAt time.Duration
	forecast    forecast.Forecast
}

func (r *receiver) startEpoch(engine forecast.Engine) {
	r.engine, r.baseline, r.access, r.forecast = engine, baseline{}, accessDelay{}, forecast.Forecast{}
	r.heard, r.probed, r.reportAt = false, 0, congestion.Never
}

// Receive takes the plaintext of an authentic datagram, which it may edit, and
// calls deliver with each IP packet. A packet stays valid until the plaintext
// is reused. Frames before a malformed one still count.
func (p *Path) Receive(arrived time.Duration, plaintext []byte, deliver func(packet []byte)) error {
	h, frames, err := wire.ParseHeader(plaintext)
	if err != nil {
		p.conn.drops.malformed++
		return err
	}
	p.activeAt = max(p.activeAt, arrived)
	newest := p.observe(arrived, h, len(plaintext)+countedOverhead)
	asks := false
	var costly frameCount
	for len(frames) > 0 {
		var f wire.Frame
		if f, frames, err = wire.NextFrame(frames); err == nil && !costly.admit(f.Kind) {
			err = wire.ErrMalformed
		}
		if err != nil {
			p.conn.drops.malformed++
			break
		}
		switch f.Kind {
		case wire.KindPacket:
			asks = true
			p.deliver(f.Body, deliver)
		case wire.KindFragment:
			asks = true
			if whole := p.in.reassembler.add(f.Fragment(), &p.conn.drops); whole != nil {
				p.deliver(whole, deliver)
			}
		case wire.KindHeartbeat:
			asks = true
		case wire.KindProbe:
			p.in.probed, p.in.reportAt = len(plaintext), arrived
		case wire.KindProbeAck:
			p.mtu.onAck(arrived, f.ProbeAck())
		case wire.KindAccessDelay:
			if newest {
				p.out.access = f.AccessDelay()
			}
		case wire.KindFeedback:
			if !newest {
				p.ignoreReport(arrived)
				break
			}
			feedback := f.Feedback()
			p.onFeedback(arrived, p.in.queued, &feedback)
		default:
		}
	}
	if asks || p.in.ledger.unreported > maxUnreported {
		p.scheduleReport(arrived)
	}
	return err
}

// observe feeds a datagram to the counts and the engine, and reports whether
// it is the newest so far.
func (p *Path) observe(arrived time.Duration, h wire.Header, bytes int) (newest bool) {
	r := &p.in
	r.receivedBytes += uint64(bytes)
	r.receivedRate.add(arrived, float64(bytes))
	lostBefore := r.ledger.lost
	newest = r.ledger.add(h, bytes)
	r.loss.add(arrived, float64(r.ledger.lost-lostBefore))
	if newest && h.Path != p.peerEpoch {
		p.peerEpoch = h.Path
		p.forget(arrived)
	}
	if h.Path != p.peerEpoch {
		return false // a straggler's delay says nothing of this path
	}
	if newest && h.Rebase != r.rebase {
		r.rebase = h.Rebase
		r.baseline.rebase()
	}
	a := forecast.Arrival{At: arrived, Bytes: bytes, Queued: r.baseline.queued(arrived, h.Stamp), TimeToNext: h.TimeToNext}
	if h.TimeToNext == wire.MaxTimeToNext {
		a.TimeToNext = noPromise
	}
	a.Access = r.access.mean
	r.engine.Observe(a)
	if newest {
		r.access.observe(arrived, a.Queued)
		r.heard, r.stamp, r.arrived, r.queued = true, h.Stamp, arrived, a.Queued
	}
	return newest
}

func (p *Path) deliver(inner []byte, deliver func([]byte)) {
	// A SYN that arrives sets the size of the segments that this end will send.
	if fit := p.mtu.size - wire.HeaderBytes; fit < MTU && p.mtu.narrowed() {
		packet.ClampMSS(inner, fit)
	}
	p.counts.packetsReceived++
	deliver(inner)
}
