package transport

import (
	"math"
	"time"

	"sprouttunnel/internal/calllane"
	"sprouttunnel/internal/congestion/loss"
	"sprouttunnel/internal/packet"
	"sprouttunnel/internal/wire"
)

// A frameCount limits a datagram to the costly frames that a sender needs: two
// fragments, and one each of feedback, receipt and floor. Each takes a few bytes
// to send, but a buffer or a search to receive.
type frameCount struct{ fragments, reports, receipts, floors int }

// next is wire.NextFrame, but fails at a costly frame too many.
func (n *frameCount) next(b []byte) (f wire.Frame, rest []byte, err error) {
	switch f, rest, err = wire.NextFrame(b); f.Kind {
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
	if n.fragments > 2 || max(n.reports, n.receipts, n.floors) > 1 {
		err = wire.ErrMalformed
	}
	return f, rest, err
}

// receive hands each frame of a datagram to the part that it concerns.
func (c *Conn) receive(p *Path, arrived time.Duration, plaintext []byte, deliver func([]byte)) error {
	h, frames, err := wire.ParseHeader(plaintext)
	if err != nil {
		c.drops.malformed++
		return err
	}
	p.activeAt, c.scheduler.activeAt = max(p.activeAt, arrived), max(c.scheduler.activeAt, arrived)
	c.resequencer.expire(arrived, deliver)
	newest := c.observe(p, arrived, h, len(plaintext)+countedOverhead)
	asks, isolated := false, false
	p.in.periodic = false
	covered := int64(math.MaxInt64) // a report with no receipt says that nothing numbered has come
	var costly frameCount
	for len(frames) > 0 {
		var f wire.Frame
		if f, frames, err = costly.next(frames); err != nil {
			c.drops.malformed++
			break
		}
		switch f.Kind {
		case wire.KindPacket, wire.KindNumbered, wire.KindFragment:
			asks = true
			c.accept(p, arrived, f, false, deliver)
		case wire.KindFloor:
			asks = true
			c.resequencer.onSkip(arrived, f.Floor(), deliver)
		case wire.KindRandomLoss:
			isolated = true
		case wire.KindReceipt:
			covered = c.unacked.onSack(f.Receipt(c.unacked.first))
			p.repair.skipDue = p.role.use != Standby
		case wire.KindHeartbeat:
			asks = true
		case wire.KindPeriodic:
			p.in.periodic = true
		case wire.KindProbe:
			p.in.probeSize, p.reports.dueAt = len(plaintext), arrived
		case wire.KindProbeAck:
			p.mtu.onAck(arrived, f.ProbeAck())
		case wire.KindAccessDelay:
			if newest {
				p.out.access, p.out.hasAccess, p.in.competing = f.AccessDelay(), true, false
			}
		case wire.KindCompeting:
			p.in.competing = p.in.competing || newest
		case wire.KindLaneRequest:
			p.lane.requestedUntil = arrived + laneLinger
		case wire.KindLaneReport:
			if newest {
				p.lane.out.OnReport(arrived, p.out.minRTT()+p.out.access+p.in.access.mean, p.lane.sentRate.rate(arrived), f.LaneReport())
			}
		case wire.KindFeedback:
			if !newest {
				p.out.ignored.add(arrived)
				break
			}
			feedback := f.Feedback()
			c.onFeedback(p, arrived, &feedback, isolated)
			p.repair.detectLoss(&c.unacked, covered, p.out.echo)
		default:
		}
	}
	if (asks && !p.in.periodic) || p.in.ledger.unreported > maxUnreported {
		p.reports.schedule(arrived, &p.in, &p.out)
	}
	return err
}

// observe counts and times a datagram, and reports whether it is the newest so far.
func (c *Conn) observe(p *Path, arrived time.Duration, h wire.Header, bytes int) (newest bool) {
	missing, lost, newest := p.in.count(arrived, h, bytes)
	if newest {
		p.receiveBacklog.note(arrived, h.TimeToNext)
	}
	if newest && h.Path != p.in.epoch {
		p.in.epoch = h.Path
		c.startEpoch(p, arrived, p.mtu.overhead)
	}
	// The delay of a datagram from an earlier epoch says nothing of this one.
	if h.Path == p.in.epoch {
		p.in.measure(arrived, h, bytes, missing, lost, newest)
		p.out.returnDelay = p.in.queued + p.in.access.mean
	}
	if newest {
		p.lane.in.ObserveMain(calllane.MainArrival{At: arrived, Wait: p.in.queued, Stamp: h.Stamp, End: p.in.ledger.end})
	}
	return newest
}

func (c *Conn) onFeedback(p *Path, now time.Duration, f *wire.Feedback, isolated bool) {
	r := p.out.settle(now, p.in.queued, f)
	if r == nil {
		return
	}
	r.Lost = max(0, r.Lost-p.mtu.onReport(now, p.out.settled, r.Received, r.Lost))
	r.RealTime, r.Waiting, r.AccessBack = c.queue.RealTime(now), int64(c.queue.Bytes()), p.in.access.mean
	r.CallRate, r.Adaptive = c.queue.RealTimeLoad(now)
	p.losses.Observe(r, loss.Evidence{
		Isolated: isolated, Competing: p.out.status.Competing, Reliable: p.reliable,
		Hidden: c.scheduler.bulkPaths > 1 && c.queue.Bytes() > 0,
	})
	p.applyLane(r)
	p.out.feed(r)
	p.out.reportInterval, p.role.readyAt = p.reports.interval(&p.in, &p.out), now
	c.scheduler.update()
}

// accept takes a frame that holds a packet or a part of one, and ignores any other.
// congested says that the network marked its datagram.
func (c *Conn) accept(p *Path, arrived time.Duration, f wire.Frame, congested bool, deliver func([]byte)) {
	if f.Kind == wire.KindFragment {
		f, _ = p.in.reassembler.add(f.Fragment(), &c.drops)
	}
	if f.Kind != wire.KindPacket && f.Kind != wire.KindNumbered {
		return
	}
	p.in.packets++
	n, numbered := wire.Numbered{Packet: f.Body}, f.Kind == wire.KindNumbered
	if numbered {
		n = f.Numbered()
	}
	// RFC 6040 drops a packet that cannot take the mark, but here the lane's sender answers it.
	if congested {
		packet.MarkCongested(n.Packet)
	}
	if c.scheduler.bonded(arrived) && c.acks.drops(n.Packet, !numbered && c.queue.Bytes() <= c.scheduler.fullAt) {
		c.drops.thinned++
		return
	}
	c.queue.Received(arrived, n.Packet)
	// A SYN that arrives should ask for segments that this end can send without splitting them.
	if fit := c.scheduler.largestUnsplit(arrived); fit < MTU {
		packet.ClampMSS(n.Packet, fit)
	}
	if numbered {
		c.resequencer.add(arrived, n, deliver)
	} else {
		deliver(n.Packet)
	}
}
