package saturator

import (
	"time"

	"sprouttunnel/internal/session"
)

// A client is the protocol's end in a Recorder. It holds the purse: the relay
// sends only the load that it has been granted, so the data cap holds whatever
// is lost or delayed.
type client struct {
	end
	config Config

	granted int64 // the relay's load, in all
	reports int64 // bytes of bare reports, both ways

	upLog    []byte
	up, down logReader

	ending    Ending
	stoppedAt time.Duration
	lost      bool
}

func (c *client) Open(_ time.Duration, lane session.Lane, overhead int) session.Conn {
	c.overhead[lane] = overhead
	return conn{role: c, end: &c.end, lane: lane}
}

// closed means that the relay has restarted, or the keys have expired.
func (c *client) closed(session.Lane) { c.lost = c.running() }

func (c *client) running() bool { return c.recording != 0 }

func (c *client) endsAt() time.Duration { return c.start + LeadIn + c.config.Duration }

// logged is the time up to which both directions are known.
func (c *client) logged() time.Duration { return min(c.up.end(), c.down.end()) }

func (c *client) stop(now time.Duration, why Ending) {
	if c.ending == NotEnded {
		c.ending, c.stoppedAt, c.news = why, now, true
	}
}

// unspent is the part of the cap that is neither used nor promised.
func (c *client) unspent() int64 {
	return c.config.MaxData - reserve - c.out.sent - c.granted - c.reports
}

// affords stops the recording unless that many more bytes fit under the cap.
func (c *client) affords(now time.Duration, bytes int64) bool {
	if bytes > c.unspent() {
		c.stop(now, DataCap)
	}
	return c.ending == NotEnded
}

// grant gives the relay the credit that it asks for, of which appetite is yet to
// be sent. While the cap is far off it adds enough to outlast the longestSilence,
// as no more can reach the relay while the uplink stalls.
func (c *client) grant(now time.Duration, asked, appetite int64) {
	const spareAppetites, spareShareOfCap = 3, 4
	more := asked - c.granted
	if !c.affords(now, more) {
		return
	}
	more += max(0, min(spareAppetites*appetite, (c.unspent()-more)/spareShareOfCap))
	if more > 0 {
		c.granted, c.news = c.granted+more, true
	}
}

func (c *client) receive(now time.Duration, lane session.Lane, m message, plaintext int) {
	if !c.running() || m.recording != c.recording {
		return
	}
	c.hear(now, lane, &m, plaintext)
	c.down.advance(c.in.log)
	if m.flags&flagLoad == 0 {
		c.reports += int64(plaintext + c.overhead[lane])
	}
	c.grant(now, m.credit, m.credit-m.mark.sent)
	if known := int64(len(c.upLog)) - m.logOffset; known >= 0 && known < int64(len(m.log)) {
		c.upLog, c.news = append(c.upLog, m.log[known:]...), true
		c.up.advance(c.upLog)
	}
}

func (c *client) nextLoad(lane session.Lane) time.Duration {
	if lane != session.LaneRecord || c.ending != NotEnded {
		return never
	}
	return c.loadAt()
}

func (c *client) deadline(lane session.Lane) time.Duration {
	switch {
	case !c.running():
		return never
	case lane == c.reportLane():
		// Even with no news, as the relay speaks only when spoken to.
		return min(c.nextLoad(lane), c.reportAt(), c.reportedAt+retryAfter)
	default:
		return c.nextLoad(lane)
	}
}

func (c *client) poll(now time.Duration, lane session.Lane, buf []byte) int {
	load := c.running() && now >= c.nextLoad(lane) && c.affords(now, fullSize)
	if now < c.deadline(lane) {
		return 0
	}
	if c.granted == 0 {
		c.granted = creditMargin
	}
	m, size := c.compose(now, lane, load)
	m.credit, m.logOffset = c.granted, int64(len(c.upLog))
	if c.ending != NotEnded {
		m.flags |= flagStop
	}
	n := m.put(buf, size)
	if !load {
		c.reports += int64(n + c.overhead[lane])
	}
	return n
}
