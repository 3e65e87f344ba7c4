package saturator

import (
	"time"

	"sprouttunnel/internal/congestion"
	"sprouttunnel/internal/session"
)

const (
	never = congestion.Never
	// On its own link a report goes out often. On the link under test, load
	// carries the reports, and a bare one only fills a pause.
	reportInterval, bareReportInterval = 20 * time.Millisecond, 100 * time.Millisecond
)

// An end is what the client and the relay both do.
type end struct {
	recording int64
	twoLinks  bool
	start     time.Duration
	out       sender
	in        receiver
	overhead  [session.LaneFeedback + 1]int

	heardAt, reportedAt time.Duration
	news                bool
}

func (e *end) begin(start time.Duration, recording int64, twoLinks bool) {
	*e = end{
		recording: recording, twoLinks: twoLinks, start: start, overhead: e.overhead,
		heardAt: start, reportedAt: start,
	}
}

func (e *end) reportLane() session.Lane {
	if e.twoLinks {
		return session.LaneFeedback
	}
	return session.LaneRecord
}

func (e *end) loadAt() time.Duration { return e.start + e.out.readyAt() }

func (e *end) reportAt() time.Duration {
	switch {
	case !e.news:
		return never
	case e.twoLinks:
		return e.reportedAt + reportInterval
	default:
		return e.reportedAt + bareReportInterval
	}
}

// compose starts a message, and returns the plaintext size to pad it to.
func (e *end) compose(now time.Duration, lane session.Lane, load bool) (m message, size int) {
	m = message{recording: e.recording, report: e.in.reportAt(now - e.start)}
	if e.twoLinks {
		m.flags |= flagTwoLinks
	}
	if load {
		m.flags |= flagLoad
		size = e.out.send(now-e.start) - e.overhead[lane]
	}
	m.mark = mark{sent: e.out.sent, micros: max(now-e.start, 0).Microseconds()}
	if lane == e.reportLane() {
		e.reportedAt, e.news = now, false
	}
	return m, size
}

func (e *end) hear(now time.Duration, lane session.Lane, m *message, plaintext int) {
	e.heardAt = now
	e.out.hear(now-e.start, m.report)
	switch size := plaintext + e.overhead[lane]; {
	case lane != session.LaneRecord:
	case m.flags&flagLoad != 0:
		e.in.load(now-e.start, m.mark, size)
		e.news = true
	default:
		e.in.unlogged += int64(size)
	}
}

// A role is the client's or the relay's part, as a lane sees it.
type role interface {
	poll(now time.Duration, lane session.Lane, buf []byte) int
	receive(now time.Duration, lane session.Lane, m message, plaintext int)
	deadline(lane session.Lane) time.Duration
	closed(lane session.Lane)
}

// A conn joins one lane of a session to a role.
type conn struct {
	role role
	end  *end
	lane session.Lane
}

func (c conn) Poll(now time.Duration, buf []byte) int { return c.role.poll(now, c.lane, buf) }

func (c conn) Receive(arrived time.Duration, plaintext []byte, _ func([]byte)) error {
	m, err := parse(plaintext)
	if err == nil {
		c.role.receive(arrived, c.lane, m, len(plaintext))
	}
	return err
}

func (c conn) Deadline() time.Duration { return c.role.deadline(c.lane) }

func (c conn) Reset(_ time.Duration, overhead int) { c.end.overhead[c.lane] = overhead }

// AwaitingReply is false, as seconds of delay are the purpose here and no cause
// for a handshake.
func (conn) AwaitingReply() bool { return false }

func (c conn) Close() { c.role.closed(c.lane) }
