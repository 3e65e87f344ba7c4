package transport

import (
	"time"

	"sprouttunnel/internal/congestion"
	"sprouttunnel/internal/wire"
)

// staleAfter is the wait, here and at the carrier, after which a priority packet
// that is still held back gives way to a fresher one. It leaves the rest of a
// call's 150 ms (ITU-T G.114) for the path and for the link to recover.
const staleAfter = 30 * time.Millisecond

// Poll writes the plaintext of one datagram to buf, which must hold
// MaxPlaintext bytes, and returns its size, or zero if nothing may leave now.
// After any Enqueue or Receive, and at the Deadline of any path, poll all the
// paths until none has more.
func (p *Path) Poll(now time.Duration, buf []byte) int {
	now = max(now, p.polledAt)
	p.polledAt = now
	if p.dormant(now) && p.hasData() {
		p.conn.queue.Flush()
		p.abandonSplit()
	}
	if p.conn.kept.end() > 0 || len(p.conn.resequencer.held) > 0 {
		p.conn.runRepairTimers(now)
	}
	b := buf[:wire.HeaderBytes]
	if size := p.in.probed; size != 0 {
		b, p.in.probed = wire.AppendProbeAck(b, size), 0
	}
	size := len(b)
	if probe := p.mtu.due(now); probe != 0 && size == wire.HeaderBytes && now-p.out.dataAt < heartbeatInterval {
		b = wire.AppendProbe(b, probe)
		p.mtu.sent(p.out.sent + int64(probe+countedOverhead))
	} else {
		b = p.appendPackets(now, p.appendFloor(b))
	}
	loaded := len(b) > size
	asks := loaded || p.heartbeatAt() <= now
	if asks && !loaded {
		b, p.out.beatAt = append(b, byte(wire.KindHeartbeat)), now
		if p.in.heard {
			p.in.reportAt = now // the last one may have ridden in a datagram too large for the path
		}
	}
	if p.shouldReport(now, len(b) > wire.HeaderBytes) {
		b = p.appendReport(now, b)
	}
	if len(b) == wire.HeaderBytes {
		return 0
	}
	p.finish(now, b, asks, loaded)
	return len(b)
}

func (p *Path) hasData() bool {
	c := p.conn
	waiting := c.queue.Bytes() + c.kept.lostPriority.Len() + c.kept.lostBulk.Len()
	return (p.use != Standby && waiting > 0 && (p.use.carriesAll() || p.out.readyAt != never)) ||
		p.out.copies.Len() > 0 || p.out.splitter.pending() > 0
}

// sendAt asks the controller about a datagram that would grow to size bytes.
func (p *Path) sendAt(now time.Duration, size int, priority bool) time.Duration {
	if p.out.sent-p.out.settled >= maxUnsettled {
		return never
	}
	if !priority && p.conn.carriers > 1 {
		if at := p.out.losses.window.sendAt(now, p.latestRTT(), p.out.inFlight()); at > now {
			return at
		}
	}
	return p.out.controller.SendAt(now, congestion.Demand{
		Bytes: min(size, p.mtu.size) + countedOverhead, InFlight: p.out.inFlight(), Priority: priority,
	})
}

// next describes what would be sent next.
func (p *Path) next(now time.Duration) (next candidate) {
	if p.aloneAndClean(now) {
		next.size, next.priority = p.conn.queue.Peek()
	} else {
		next = p.choose(now)
	}
	if s := &p.out.splitter; s.pending() > 0 {
		// A priority packet must not be stuck behind the tail of a bulk one.
		next = candidate{size: s.pending() + wire.FragmentOverhead, handling: handling{priority: next.priority || s.priority}}
	}
	return next
}

// appendPackets fills b with as many packets as fit and may leave.
func (p *Path) appendPackets(now time.Duration, b []byte) []byte {
	s := &p.out
	s.readyAt = never
	for {
		next := p.next(now)
		room := p.mtu.size - len(b)
		// Only a packet that no datagram could hold is split.
		split := s.splitter.pending() > 0 || wire.HeaderBytes+next.size > p.mtu.size
		if next.size == 0 || (!split && next.size > room) || (split && room < min(next.size, minFragment)) {
			return b
		}
		if at := p.sendAt(now, len(b)+next.size, next.priority); at > now {
			s.readyAt = at
			if next.priority && p.conn.inUse == 1 {
				p.conn.queue.Shed(now + s.report.Overdue - staleAfter)
			} else if next.priority {
				p.conn.queue.Shed(now - staleAfter) // another path may yet be in time
			}
			return b
		}
		s.dataAt = now
		if s.splitter.pending() == 0 {
			frame, number := p.take(now, next)
			if !split {
				b = append(b, frame...)
				p.launch(now, number)
				continue
			}
			s.splitter.start(frame, number, next.priority)
		}
		if b = s.splitter.appendNext(b, room); s.splitter.pending() == 0 {
			p.launch(now, s.splitter.number)
		}
	}
}

// take removes a packet from where it waits. The frame is valid until the next call.
func (p *Path) take(now time.Duration, next candidate) (frame []byte, number int64) {
	c := p.conn
	switch next.from {
	case nil:
		if frame = p.dequeue(now, next); !next.numbered {
			return frame, unnumbered
		}
		if number = c.kept.add(now, frame, next.priority); next.duplicated {
			p.duplicate(now, number)
		} else if !next.priority {
			c.tryMinorPaths(number)
		}
	case &p.out.trials:
		// A trial is no flight: a repair must not wait for a path that may be crawling.
		c.kept.copied++
		return c.kept.find(next.from.Pop()).frame.data, unnumbered
	case &p.out.copies:
		number = next.from.Pop()
		c.kept.copied++
	default:
		number = next.from.Pop()
		c.kept.resent++
	}
	k := c.kept.find(number)
	k.flights++
	return k.frame.data, number
}

func (p *Path) dequeue(now time.Duration, next candidate) []byte {
	if p.counts.packetsSent++; next.ack {
		p.chargeAck(now, next.size)
	}
	if next.backlog > 0 {
		return p.conn.queue.DequeueOver(now, next.backlog)
	}
	return p.conn.queue.Dequeue(now)
}

// launch notes that the last byte of a packet is leaving.
func (p *Path) launch(now time.Duration, number int64) {
	if number != unnumbered {
		p.out.flights.Push(flight{number, now, p.replyTimeout() * 3 / 2})
	}
}

// finish numbers and stamps a datagram. One that asks draws feedback; one that
// is loaded carries packets or a probe.
func (p *Path) finish(now time.Duration, b []byte, asks, loaded bool) {
	s := &p.out
	h := wire.Header{
		Seq: uint32(s.sent), Stamp: wire.Stamp(now), Throwaway: s.sent - s.history.add(now, s.sent),
		Path: p.epoch, Rebase: s.rebase,
	}
	bytes := len(b) + countedOverhead
	s.sent += int64(bytes)
	s.sentRate.add(now, float64(bytes))
	s.controller.Sent(now, bytes)
	if s.losses.window.peak > 0 {
		s.losses.window.sent(now, p.latestRTT(), bytes)
	}
	if asks {
		if s.asked <= s.settled {
			s.unansweredFrom = now
		}
		s.askedAt, s.asked = now, s.sent
	}
	if loaded {
		if !p.AwaitingReply() {
			s.waitingSince = now
		}
		s.awaited = s.sent
		p.mtu.carried(len(b), s.sent)
	}
	if next := p.next(now); next.size == 0 || p.sendAt(now, wire.HeaderBytes+next.size, next.priority) > now {
		h.TimeToNext = p.timeToNext(now)
	}
	h.Put(b)
}
