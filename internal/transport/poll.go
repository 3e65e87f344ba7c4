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
// After any Enqueue or Receive, and at the Deadline, call it until it returns zero.
func (c *Conn) Poll(now time.Duration, buf []byte) int {
	now = max(now, c.polledAt)
	c.polledAt = now
	if c.dormant(now) && c.hasData() {
		c.dropBacklog()
	}
	b := buf[:wire.HeaderBytes]
	if size := c.in.probed; size != 0 {
		b, c.in.probed = wire.AppendProbeAck(b, size), 0
	}
	size := len(b)
	if probe := c.mtu.due(now); probe != 0 && size == wire.HeaderBytes && now-c.out.dataAt < heartbeatInterval {
		b = wire.AppendProbe(b, probe)
		c.mtu.sent(c.out.sent + int64(probe+countedOverhead))
	} else {
		b = c.appendPackets(now, b)
	}
	loaded := len(b) > size
	asks := loaded || c.heartbeatAt() <= now
	if asks && !loaded {
		b, c.out.beatAt = append(b, byte(wire.KindHeartbeat)), now
		if c.in.heard {
			c.in.reportAt = now // the last one may have ridden in a datagram too large for the path
		}
	}
	if c.shouldReport(now, len(b) > wire.HeaderBytes) && len(b)+wire.FeedbackBytes <= c.mtu.size {
		b = c.appendReport(now, b)
	}
	if len(b) == wire.HeaderBytes {
		return 0
	}
	c.finish(now, b, asks, loaded)
	return len(b)
}

func (c *Conn) hasData() bool { return c.queue.Bytes() > 0 || c.out.splitter.pending() > 0 }

// sendAt asks the controller about a datagram that would grow to size bytes.
func (c *Conn) sendAt(now time.Duration, size int, priority bool) time.Duration {
	if c.out.sent-c.out.settled >= maxUnsettled {
		return congestion.Never
	}
	return c.out.controller.SendAt(now, congestion.Demand{
		Bytes: min(size, c.mtu.size) + countedOverhead, InFlight: c.out.inFlight(), Priority: priority,
	})
}

// next describes what would be sent next; size is zero if nothing waits.
func (c *Conn) next() (size int, priority bool) {
	size, priority = c.queue.Peek()
	if rest := c.out.splitter.pending(); rest > 0 {
		// A priority packet must not be stuck behind the tail of a bulk one.
		return rest + wire.FragmentOverhead, priority || c.out.splitter.priority
	}
	return size, priority
}

// appendPackets fills b with as many packets as fit and may leave.
func (c *Conn) appendPackets(now time.Duration, b []byte) []byte {
	s := &c.out
	s.readyAt = congestion.Never
	for {
		size, priority := c.next()
		room := c.mtu.size - len(b)
		// Only a packet that no datagram could hold is split.
		split := s.splitter.pending() > 0 || wire.HeaderBytes+size > c.mtu.size
		if size == 0 || (!split && size > room) || (split && room < min(size, minFragment)) {
			return b
		}
		if at := c.sendAt(now, len(b)+size, priority); at > now {
			s.readyAt = at
			if priority {
				c.queue.Shed(now + s.report.Overdue - staleAfter)
			}
			return b
		}
		s.dataAt = now
		if priority {
			s.controller.SentPriority(now)
		}
		if s.splitter.pending() == 0 {
			packet := c.queue.Dequeue(now)
			c.counts.packetsSent++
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
func (c *Conn) finish(now time.Duration, b []byte, asks, loaded bool) {
	s := &c.out
	h := wire.Header{
		Seq: uint32(s.sent), Stamp: wire.Stamp(now), Throwaway: s.sent - s.history.add(now, s.sent),
		Path: c.path, Rebase: s.rebase,
	}
	bytes := len(b) + countedOverhead
	s.sent += int64(bytes)
	s.sentRate.add(now, float64(bytes))
	s.controller.Sent(now, bytes)
	if asks {
		s.askedAt = now
	}
	if loaded {
		if !c.AwaitingReply() {
			s.waitingSince = now
		}
		s.awaited = s.sent
		c.mtu.carried(len(b), s.sent)
	}
	if size, priority := c.next(); size == 0 || c.sendAt(now, wire.HeaderBytes+size, priority) > now {
		h.TimeToNext = c.timeToNext(now)
	}
	h.Put(b)
}

func (c *Conn) dropBacklog() {
	c.queue.Flush()
	if c.out.splitter.pending() > 0 {
		c.out.splitter.abandon()
		c.counts.incomplete++
	}
}
