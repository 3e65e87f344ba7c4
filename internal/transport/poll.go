package transport

import (
	"time"

	"sprouttunnel/internal/congestion"
	"sprouttunnel/internal/wire"
)

// dormantAfter is how long a path keeps trying with neither a new packet nor
// a datagram from the peer. Every protocol inside has retransmitted by then.
const dormantAfter = 10 * time.Second

// poll builds the next datagram of p.
func (c *Conn) poll(p *Path, now time.Duration, buf []byte) int {
	now = max(now, p.polledAt)
	p.polledAt = now
	c.runTimers(p, now)
	b := buf[:wire.HeaderBytes]
	if size := p.in.probeSize; size != 0 {
		b, p.in.probeSize = wire.AppendProbeAck(b, size), 0
	}
	size := len(b)
	periodic := false
	if p.out.controller.MarkerAt() <= now {
		b = wire.AppendProbe(b, size+wire.MinProbeBytes) // the peer reports on a probe of any size at once
		if p.out.controller.MarkerSent(now); !p.out.controller.Pausing(now) {
			p.lane.out.Resumed(now)
		}
	} else if probe := p.mtu.due(now); probe != 0 && size == wire.HeaderBytes && (now-p.out.dataAt < heartbeatInterval || p.mtu.checking()) {
		b = wire.AppendProbe(b, probe)
		p.mtu.probeSent(p.out.sent + int64(probe+countedOverhead))
	} else {
		b = c.appendPackets(p, now, p.repair.appendSkip(b, &c.unacked), false)
		if periodic = len(b) > size && p.rhythm.periodic(now, p.out.progressAt) && c.mayDeferReport(p, now, len(b)); periodic {
			b = wire.AppendPeriodic(b)
		}
	}
	loaded := len(b) > size
	heartbeat := !loaded && c.heartbeatAt(p) <= now
	if heartbeat {
		b = append(b, byte(wire.KindHeartbeat))
		if p.in.heard {
			p.reports.dueAt = now // the last report may have been in a datagram too large for the path
		}
	}
	if p.reports.due(now, len(b) > wire.HeaderBytes, &p.in, &p.out) {
		b = c.appendReport(p, now, b)
	}
	if len(b) == wire.HeaderBytes {
		return 0
	}
	h := p.out.record(now, len(b)+countedOverhead, (loaded && !periodic) || (heartbeat && p.lane.carriedAt > p.out.askedAt), heartbeat)
	p.losses.Sent(now, p.out.latestRTT(), len(b)+countedOverhead)
	if loaded {
		p.mtu.carried(len(b), p.out.sent)
	}
	h.TimeToNext = c.timeToNext(p, now)
	p.sendBacklog.note(now, h.TimeToNext)
	h.Put(b)
	return len(b)
}

// appendPackets fills b with as many packets as fit and may leave, on the call lane or on the main one.
func (c *Conn) appendPackets(p *Path, now time.Duration, b []byte, lane bool) []byte {
	if !lane {
		p.role.readyAt = never
	}
	for {
		next := c.scheduler.next(p, now)
		room := p.mtu.size - len(b)
		// Only a packet that no datagram could hold is split.
		split := p.splitter.pending() > 0 || wire.HeaderBytes+next.size > p.mtu.size
		if next.size == 0 || next.lane != lane || (!split && next.size > room) || (split && room < min(next.size, minFragment)) {
			return b
		}
		if at := c.scheduler.sendAt(p, now, len(b)+next.size, next.handling); at > now {
			if p.role.readyAt = at; next.realTime && !lane && !p.out.controller.Pausing(now) {
				c.scheduler.shed(p, now)
			}
			return b
		}
		p.out.dataAt = now
		if p.splitter.pending() == 0 {
			frame, number := c.scheduler.take(p, now, next)
			if !split {
				b = append(b, frame...)
				p.repair.track(now, number, &p.out)
				continue
			}
			p.splitter.start(frame, number, next.handling)
		}
		if b = p.splitter.appendNext(b, room); p.splitter.pending() == 0 {
			p.repair.track(now, p.splitter.number, &p.out)
		}
	}
}

// mayDeferReport reports whether nothing depends on a prompt report of a datagram
// of the given size: no failover, no repair and no packet that is held back.
func (c *Conn) mayDeferReport(p *Path, now time.Duration, size int) bool {
	return c.deferReports && p.reports.mode == congestion.ReportByRate && len(c.scheduler.paths) == 1 &&
		!p.losses.Lossy(now) && !c.scheduler.hasData(p) && size+wire.PeriodicBytes <= p.mtu.size
}

// appendReport appends feedback and the repair frames that go before it, or nothing if they do not fit.
func (c *Conn) appendReport(p *Path, now time.Duration, b []byte) []byte {
	room := p.mtu.size - len(b) - wire.FeedbackBytes
	if room < 0 {
		return b
	}
	var scratch [wire.MaxReceiptBytes + wire.RandomLossBytes]byte
	extras := c.resequencer.appendSack(now, scratch[:0])
	if p.in.isolatedLoss && c.scheduler.repair {
		extras = wire.AppendRandomLoss(extras)
	}
	if room -= len(extras); room < 0 || (room < wire.LaneReportBytes && p.lane.in.ReportOverdue(now)) {
		return b
	}
	b = c.appendLaneFrames(p, now, append(b, extras...), room)
	return p.reports.append(now, b, p.mtu.size-len(b)-wire.FeedbackBytes, &p.in, p.out.status.Competing)
}

// timeToNext is the pause to announce: zero if another datagram follows at once.
func (c *Conn) timeToNext(p *Path, now time.Duration) time.Duration {
	if next := c.scheduler.next(p, now); next.size > 0 && c.scheduler.sendAt(p, now, wire.HeaderBytes+next.size, next.handling) <= now {
		return 0
	}
	if at := c.heartbeatAt(p); at != never {
		return at - now
	}
	return wire.MaxTimeToNext // which promises nothing
}

// runTimers drops what has waited too long, and reschedules overdue packets.
func (c *Conn) runTimers(p *Path, now time.Duration) {
	if now >= c.dormantAt(p) && c.scheduler.hasData(p) {
		c.queue.Flush()
		c.abandonSplit(p)
	}
	if c.resequencer.discardAt() <= now {
		c.discardHeld()
	}
	if c.unacked.end() > 0 {
		c.scheduler.expire(now)
	}
}

func (c *Conn) deadline(p *Path) time.Duration {
	at := min(c.heartbeatAt(p), p.out.controller.MarkerAt(), p.reports.dueAt, c.unacked.expiresAt(), c.resequencer.discardAt(), c.scheduler.reinjectAt(p))
	if c.scheduler.hasData(p) {
		at = min(at, p.role.readyAt, c.dormantAt(p))
	}
	return at
}

func (c *Conn) heartbeatAt(p *Path) time.Duration {
	at := p.out.heartbeatAt(c.scheduler.hasData(p), p.repair.sent.Len() > 0 || p.mtu.checking())
	if p.lane.carriedAt > p.out.askedAt {
		at = min(at, p.out.askedAt+laneHeartbeat)
	}
	if at < c.dormantAt(p) {
		return at
	}
	return never
}

func (c *Conn) dormantAt(p *Path) time.Duration {
	if p.role.use == Standby {
		return p.activeAt + dormantAfter
	}
	return c.scheduler.activeAt + dormantAfter
}
