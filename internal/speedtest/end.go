package speedtest

import (
	"time"

	"sprouttunnel/internal/secure"
	"sprouttunnel/internal/session"
	"sprouttunnel/internal/tcp"
)

const (
	never = tcp.Never
	// maxSilence stops an end that hears no more of the other.
	maxSilence = 5 * time.Second
	// minPacket is the least that IPv4 carries.
	minPacket = 576
	// tcpOverUDP is the bytes by which TCP's header, with timestamps, is longer than UDP's.
	tcpOverUDP = 32 - 8
)

// An end is what the client and the relay both do: keep up a call, and send or
// receive each phase's transfer. Its times count from the opening of its lane.
type end struct {
	sends direction
	// overhead is the bytes around a plaintext.
	overhead int
	// own is the next frame to send, and peer the newest received.
	own, peer        frame
	frameAt, heardAt time.Duration
	heard            bool

	// These belong to the phase that own.Order describes. It starts with the peer's first frame of
	// that phase, so neither end sends before the other is ready.
	started   bool
	startedAt time.Duration
	meter     meter
	source    *source
	sink      *sink
}

// begin abandons any phase that is under way.
func (e *end) begin(now time.Duration, o order) {
	o.PacketSize = min(max(o.PacketSize, minPacket), uint16(e.overhead+session.MaxDatagram-secure.Overhead))
	e.own.Order, e.own.Report, e.own.Over, e.own.Rising, e.own.Spent = o, report{}, false, false, false
	e.started, e.meter, e.source, e.sink, e.frameAt = false, meter{}, nil, nil, now
	if o.Load != idle && o.Load != e.sends {
		e.sink = newSink(e.payload())
	}
}

// payload is what TCP would carry in a packet of the phase's size.
func (e *end) payload() int {
	return int(e.own.Order.PacketSize) - (e.overhead - secure.Overhead) - tcpOverUDP
}

// isNews reports whether a frame is the newest so far.
func (e *end) isNews(f *frame) bool { return !e.heard || f.Sent > e.peer.Sent }

// hear takes a frame that isNews.
func (e *end) hear(now time.Duration, f *frame) {
	if delay := now - f.Sent; !e.heard || delay < e.own.Least {
		e.own.Least = delay
	}
	e.peer, e.heard, e.heardAt = *f, true, now
	if o := e.own.Order; o.Phase == 0 || f.Order.Phase != o.Phase || e.own.Report.Final {
		return
	}
	if !e.started {
		if e.started, e.startedAt = true, now; e.own.Order.Load == e.sends {
			e.source = newSource(now, e.roundTrip(), e.own.Order.Packets, e.payload())
		}
	}
	e.meter.add(f.Sent, now)
	if e.advance(now); f.Over && !e.own.Report.Final {
		e.finish(now, true)
	}
}

// roundTrip is the least. The difference between the clocks cancels out.
func (e *end) roundTrip() time.Duration { return max(e.own.Least+e.peer.Least, time.Microsecond) }

func (e *end) finish(now time.Duration, complete bool) {
	e.own.Report, e.meter, e.sink, e.frameAt = e.meter.finish(now, complete), meter{}, nil, now
}

// advance ends the sending and the metering when their times are up.
func (e *end) advance(now time.Duration) {
	if !e.started {
		return
	}
	spent := e.source != nil && e.source.left == 0
	// The receiver of a transfer has nothing to measure in the other direction, and finishes when the sender has.
	followed := e.own.Order.Load != idle && e.own.Order.Load != e.sends && e.own.Report.Final
	if !e.own.Over && (spent || followed || now >= e.startedAt+e.own.Order.Length) {
		e.own.Over, e.own.Spent, e.own.Rising = true, spent, e.source != nil && e.source.rising()
		e.source, e.frameAt = nil, now
	}
	if limit := e.startedAt + e.own.Order.Limit; !e.own.Report.Final && now >= limit {
		e.finish(limit, false)
	}
}

func (e *end) receiveLoad(now time.Duration, b []byte) error {
	switch {
	case len(b) < loadHeader || b[0] != kindSegment && b[0] != kindAck:
		return errMalformed
	case b[1] != e.own.Order.Phase:
	case b[0] == kindSegment && e.sink != nil:
		e.meter.payload = e.sink.receive(now, parseSegment(b))
	case b[0] == kindAck && e.source != nil:
		ack := parseAck(b)
		e.source.sender.Receive(now, &ack)
	}
	return nil
}

func (e *end) poll(now time.Duration, lane session.Lane, buf []byte) (n int) {
	if now < e.deadline(lane) {
		return 0
	}
	// Only here, since advance may make a frame due, and the other lane would leave it unsent.
	if lane == session.LaneTestCall {
		e.advance(now)
	}
	switch {
	case now >= e.heardAt+maxSilence:
		e.frameAt, e.source, e.sink = never, nil, nil
	case lane == session.LaneTestCall:
		e.own.Sent, e.frameAt = now, now+frameInterval
		n = e.own.put(buf)
	case e.source != nil:
		if segment, ok := e.source.next(now); ok {
			n = putSegment(buf, e.own.Order.Phase, segment, min(int(e.own.Order.PacketSize)-e.overhead, len(buf))) // The headers may have shrunk since begin.
		}
	case e.sink != nil:
		if ack, ok := e.sink.next(now); ok {
			n = putAck(buf, e.own.Order.Phase, &ack)
		}
	}
	if n > 0 {
		e.own.Bytes += uint32(n + e.overhead)
		e.own.Datagrams++
		e.advance(now)
	}
	return n
}

func (e *end) deadline(lane session.Lane) time.Duration {
	switch {
	case lane == session.LaneTestCall:
		return e.frameAt
	case e.source != nil:
		return e.source.deadline()
	case e.sink != nil:
		return e.sink.deadline()
	}
	return never
}

// A role is the client's or the relay's part, as a lane sees it.
type role interface {
	poll(now time.Duration, lane session.Lane, buf []byte) int
	receiveFrame(now time.Duration, f *frame)
	receiveLoad(now time.Duration, b []byte) error
	deadline(lane session.Lane) time.Duration
	closed(lane session.Lane)
}

// A conn joins one lane of a session to a role, whose clock starts at *epoch.
type conn struct {
	role     role
	lane     session.Lane
	epoch    *time.Duration
	overhead *int
}

func (c conn) Poll(now time.Duration, buf []byte) int { return c.role.poll(now-*c.epoch, c.lane, buf) }

func (c conn) Receive(arrived time.Duration, plaintext []byte, _ func([]byte)) error {
	if c.lane == session.LaneTestLoad {
		return c.role.receiveLoad(arrived-*c.epoch, plaintext)
	}
	f, err := parseFrame(plaintext)
	if err == nil {
		c.role.receiveFrame(arrived-*c.epoch, &f)
	}
	return err
}

func (c conn) Deadline() time.Duration {
	if deadline := c.role.deadline(c.lane); deadline != never {
		return *c.epoch + deadline
	}
	return never
}

func (c conn) Reset(_ time.Duration, overhead int) { *c.overhead = overhead }

// AwaitingReply is false, as seconds of delay are what the test looks for, and no cause for a handshake.
func (conn) AwaitingReply() bool { return false }

func (c conn) Close() { c.role.closed(c.lane) }
