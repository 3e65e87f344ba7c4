package saturator

import (
	"time"

	"sprouttunnel/internal/session"
)

const (
	// maxChunk is the log that fits beside a header in a datagram of safeSize.
	maxChunk = 1024
	// maxUnfetched bounds a relay's memory for one recording. It is about three
	// minutes of log that the client has not acknowledged.
	maxUnfetched = 1 << 20
)

// A relay is the relay's end of one client's recordings, one at a time. The
// client drives it: it sends load only on credit, and reports only when spoken to.
type relay struct {
	end
	credit  int64
	stopped bool
	// in.log holds the uplink's log from fetched on. It is sent round and round
	// from cursor until the client has it, in room that would be padding.
	fetched, cursor int64
}

// NewRelay is a session.AcceptorConfig's NewService.
func NewRelay() session.Service { return new(relay) }

func (r *relay) Open(_ time.Duration, lane session.Lane, overhead int) session.Conn {
	r.overhead[lane] = overhead
	return conn{role: r, end: &r.end, lane: lane}
}

func (r *relay) closed(lane session.Lane) {
	if lane == session.LaneRecord {
		*r = relay{end: end{overhead: r.overhead}}
	}
}

func (r *relay) receive(now time.Duration, lane session.Lane, m message, plaintext int) {
	if r.recording == 0 && lane == session.LaneRecord {
		// Taking the client's time puts both logs on one axis, to within the one-way delay.
		r.begin(now-m.mark.at(), m.recording, m.flags&flagTwoLinks != 0)
	}
	if m.recording != r.recording || r.recording == 0 || len(r.in.log) > maxUnfetched {
		return
	}
	r.hear(now, lane, &m, plaintext)
	r.credit = max(r.credit, m.credit)
	r.stopped = r.stopped || m.flags&flagStop != 0
	if n := m.logOffset - r.fetched; n > 0 && n <= int64(len(r.in.log)) {
		r.in.log, r.fetched = r.in.log[n:], m.logOffset
	}
	r.news = true
}

func (r *relay) nextLoad(lane session.Lane) time.Duration {
	at := r.loadAt()
	if lane != session.LaneRecord || r.stopped || r.out.sent+fullSize > r.credit || at > r.heardAt+longestSilence {
		return never
	}
	return at
}

func (r *relay) deadline(lane session.Lane) time.Duration {
	if lane == r.reportLane() {
		return min(r.nextLoad(lane), r.reportAt())
	}
	return r.nextLoad(lane)
}

func (r *relay) poll(now time.Duration, lane session.Lane, buf []byte) int {
	if now < r.deadline(lane) {
		return 0
	}
	load := now >= r.nextLoad(lane)
	m, size := r.compose(now, lane, load)
	m.credit = r.out.sent + r.out.appetite(now-r.start)
	if lane == r.reportLane() && (load || r.twoLinks || r.stopped) {
		if r.cursor < r.fetched || r.cursor >= r.fetched+int64(len(r.in.log)) {
			r.cursor = r.fetched
		}
		rest := r.in.log[r.cursor-r.fetched:]
		m.logOffset, m.log = r.cursor, rest[:min(len(rest), maxChunk)]
		r.cursor += int64(len(m.log))
	}
	return m.put(buf, size)
}
