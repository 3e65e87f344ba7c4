package transport

import (
	"math"
	"time"

	"sprouttunnel/forecast"
	"sprouttunnel/internal/packet"
	"sprouttunnel/internal/wire"
)

// noPromise stands for a time-to-next that the sender left open.
const noPromise = 24 * time.Hour

// A frameCount holds one datagram to the costly frames that a sender needs: the
// tail of one packet, the head of the next, a report, a receipt and a floor. Each
// takes a few bytes to send, and a buffer or a search to receive.
type frameCount struct{ fragments, reports, receipts, floors int }

func (n *frameCount) admit(kind wire.Kind) bool {
	switch kind {
	case wire.KindFragment:
		n.fragments++
	case wire.KindFeedback:
		n.reports++
	case wire.KindReceipt:
		n.receipts++
	case wire.KindFloor:
		n.floors++
	default:
	}
	return n.fragments <= 2 && max(n.reports, n.receipts, n.floors) <= 1
}

// A receiver is what one end knows of the direction that it receives in.
type receiver struct {
	engine      forecast.Engine
	ledger      ledger
	baseline    baseline
	access      accessDelay
	reassembler reassembler
	witness     lossWitness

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
	r.heard, r.probed, r.queued, r.reportAt = false, 0, 0, never
}

// Receive takes the plaintext of an authentic datagram, which it may edit, and
// calls deliver with each IP packet. A packet is valid only during that call,
// and may be one that was held for its order. Frames before a malformed one still count.
func (p *Path) Receive(arrived time.Duration, plaintext []byte, deliver func(packet []byte)) error {
	h, frames, err := wire.ParseHeader(plaintext)
	if err != nil {
		p.conn.drops.malformed++
		return err
	}
	c := p.conn
	p.activeAt, c.activeAt = max(p.activeAt, arrived), max(c.activeAt, arrived)
	c.resequencer.expire(arrived, deliver)
	newest := p.observe(arrived, h, len(plaintext)+countedOverhead)
	asks, byChance := false, false
	covered := int64(math.MaxInt64) // a report with no receipt says that nothing numbered has come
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
		case wire.KindPacket, wire.KindNumbered:
			asks = true
			p.accept(arrived, f, deliver)
		case wire.KindFragment:
			asks = true
			if whole, ok := p.in.reassembler.add(f.Fragment(), &c.drops); ok {
				p.accept(arrived, whole, deliver)
			}
		case wire.KindFloor:
			asks = true
			c.resequencer.onFloor(arrived, f.Floor(), deliver)
		case wire.KindRandomLoss:
			byChance = true
		case wire.KindReceipt:
			covered = c.kept.onReceipt(f.Receipt(c.kept.floor))
			p.out.floorDue = p.use != Standby
		case wire.KindHeartbeat:
			asks = true
		case wire.KindProbe:
			p.in.probed, p.in.reportAt = len(plaintext), arrived
		case wire.KindProbeAck:
			p.mtu.onAck(arrived, f.ProbeAck())
		case wire.KindAccessDelay:
			if newest {
				p.out.access, p.out.hasAccess = f.AccessDelay(), true
			}
		case wire.KindFeedback:
			if !newest {
				p.ignoreReport(arrived)
				break
			}
			feedback := f.Feedback()
			p.onFeedback(arrived, p.in.queued, &feedback, byChance)
			p.detectLoss(covered)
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
	before := r.ledger
	newest = r.ledger.add(h, bytes)
	r.loss.add(arrived, float64(r.ledger.lost-before.lost))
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
		r.witnessGap(r.ledger.end-before.end-int64(bytes), arrived, a.Queued)
		r.access.observe(arrived, a.Queued)
		r.heard, r.stamp, r.arrived, r.queued = true, h.Stamp, arrived, a.Queued
	}
	r.witness.byChance = r.witness.byChance || (r.ledger.lost > before.lost && r.witness.gapByChance)
	return newest
}

// accept takes a frame that holds a packet.
func (p *Path) accept(arrived time.Duration, f wire.Frame, deliver func([]byte)) {
	c := p.conn
	p.counts.packetsReceived++
	n, numbered := wire.Numbered{Packet: f.Body}, f.Kind == wire.KindNumbered
	if numbered {
		n = f.Numbered()
	}
	if c.bonded(arrived) && c.acks.drops(n.Packet, !numbered && c.queue.Bytes() <= c.fullAt) {
		c.drops.thinned++
		return
	}
	if c.clampMSS(arrived, n.Packet); numbered {
		c.resequencer.add(arrived, n, deliver)
	} else {
		deliver(n.Packet)
	}
}

// clampMSS makes a SYN that arrives ask for segments that this end can send without splitting them.
func (c *Conn) clampMSS(now time.Duration, inner []byte) {
	fit := MTU
	for _, p := range c.paths {
		if !p.use.carriesAll() {
			continue
		}
		room := p.mtu.expected() - wire.HeaderBytes
		if p.numbers(now) {
			room -= wire.NumberedOverhead
		}
		fit = min(fit, room)
	}
	if fit < MTU {
		packet.ClampMSS(inner, fit)
	}
}
