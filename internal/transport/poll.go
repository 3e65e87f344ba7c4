package transport

import (
	"time"

	"sprouttunnel/internal/congestion"
	"sprouttunnel/internal/wire"
)

// staleAfter is the wait, here and at the carrier, after which a priority packet
// that is still held back gives way to a fresher one. It leaves the rest of a
// call's 150 ms (ITU-T G.114) for the path and for the link to recover.
const staleAfter = 50 * time.Millisecond

// Poll writes the plaintext of one datagram to buf, which must hold
// MaxPlaintext bytes, and returns its size, or zero if nothing may leave now.
// After any Enqueue or Receive, and at the Deadline of any path, poll all the
// paths until none has more.
func (p *Path) Poll(now time.Duration, buf []byte) int {
	now = max(now, p.polledAt)
	p.polledAt = now
	if p.dormant(now) && p.hasData() {
		p.dropBacklog()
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
		b = p.appendPackets(now, b)
	}
	loaded := len(b) > size
	asks := loaded || p.heartbeatAt() <= now
	if asks && !loaded {
		b, p.out.beatAt = append(b, byte(wire.KindHeartbeat)), now
		if p.in.heard {
			p.in.reportAt = now // the last one may have ridden in a datagram too large for the path
		}
	}
	if p.shouldReport(now, len(b) > wire.HeaderBytes) && len(b)+wire.FeedbackBytes <= p.mtu.size {
		b = p.appendReport(now, b)
	}
	if len(b) == wire.HeaderBytes {
		return 0
	}
	p.finish(now, b, asks, loaded)
	return len(b)
}

func (p *Path) hasData() bool {
	return (p.use.carriesAll() && p.conn.queue.Bytes() > 0) || p.out.splitter.pending() > 0
}

// sendAt asks the controller about a datagram that would grow to size bytes.
func (p *Path) sendAt(now time.Duration, size int, priority bool) time.Duration {
	if p.out.sent-p.out.settled >= maxUnsettled {
		return congestion.Never
	}
	return p.out.controller.SendAt(now, congestion.Demand{
		Bytes: min(size, p.mtu.size) + countedOverhead, InFlight: p.out.inFlight(), Priority: priority,
	})
}

// next describes what would be sent next; size is zero if nothing waits.
func (p *Path) next() (size int, priority bool) {
	if p.use.carriesAll() {
		size, priority = p.conn.queue.Peek()
	}
	if rest := p.out.splitter.pending(); rest > 0 {
		// A priority packet must not be stuck behind the tail of a bulk one.
		return rest + wire.FragmentOverhead, priority || p.out.splitter.priority
	}
	return size, priority
}

// appendPackets fills b with as many packets as fit and may leave.
func (p *Path) appendPackets(now time.Duration, b []byte) []byte {
	s := &p.out
	s.readyAt = congestion.Never
	for {
		size, priority := p.next()
		room := p.mtu.size - len(b)
		// Only a packet that no datagram could hold is split.
		split := s.splitter.pending() > 0 || wire.HeaderBytes+size > p.mtu.size
		if size == 0 || (!split && size > room) || (split && room < min(size, minFragment)) {
			return b
		}
		if at := p.sendAt(now, len(b)+size, priority); at > now {
			s.readyAt = at
			if priority {
				p.conn.queue.Shed(now + s.report.Overdue - staleAfter)
			}
			return b
		}
		s.dataAt = now
		if priority {
			s.controller.SentPriority(now)
		}
		if s.splitter.pending() == 0 {
			packet := p.conn.queue.Dequeue(now)
			p.counts.packetsSent++
			if !split {
				b = append(b, packet...)
				continue
			}
			s.splitter.start(packet, priority)
		}
		b = s.splitter.appendNext(b, room)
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
	if asks {
		s.askedAt = now
	}
	if loaded {
		if !p.AwaitingReply() {
			s.waitingSince = now
		}
		s.awaited = s.sent
		p.mtu.carried(len(b), s.sent)
	}
	if size, priority := p.next(); size == 0 || p.sendAt(now, wire.HeaderBytes+size, priority) > now {
		h.TimeToNext = p.timeToNext(now)
	}
	h.Put(b)
}

func (p *Path) dropBacklog() {
	p.conn.queue.Flush()
	if p.out.splitter.pending() > 0 {
		p.out.splitter.abandon()
		p.conn.drops.incomplete++
	}
}
