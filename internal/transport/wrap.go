package transport

import (
	"time"

	"sprouttunnel/internal/wire"
)

// The wire carries only the low bits of counts. These limits keep each within
// the range in which the peer reads it rightly.
const (
	// MaxOvertaken is how many later datagrams may arrive before one that the
	// caller still passes to Receive. They weigh at most 24 MiB.
	MaxOvertaken = 1 << 14
	// maxUnsettled stops a sender in an outage. With MaxOvertaken datagrams it
	// stays under the 128 MiB within which a sequence number is unambiguous.
	maxUnsettled = 96 << 20
	// lostPeriod is the bytes after which Feedback.Lost wraps.
	lostPeriod = wire.LostUnit << 16

	// A run of unusable reports this long, in both number and time, is more than
	// reordering explains.
	desyncReports = 8
	desyncTimeout = 2 * time.Second
	// maxEchoLead is how far clock errors may put an echo after its own report.
	maxEchoLead = 10 * time.Millisecond
)

// A reportRun is the reports ignored since the last one that was used.
type reportRun struct {
	count       int
	first, last time.Duration
}

func (c *Conn) ignoreReport(now time.Duration) {
	c.counts.staleFeedback++
	if c.ignored.count == 0 {
		c.ignored.first = now
	}
	c.ignored.count++
	c.ignored.last = now
}

// Desynchronized reports that the two ends' byte counts no longer agree, which
// only a new Conn at each end cures. A peer of the first release gets there by
// misreading a wrapped sequence number.
func (c *Conn) Desynchronized() bool {
	return c.ignored.count >= desyncReports && c.ignored.last-c.ignored.first >= desyncTimeout
}

// surelyReceived takes the bytes that a report settles and does not call lost.
// Whole periods of Feedback.Lost among them could be either, so they count as neither.
func surelyReceived(bytes int64) int64 {
	return max((bytes+wire.LostUnit)%lostPeriod-wire.LostUnit, 0)
}

// nextPath returns the path number for a new path. It skips the last one that
// the peer is known to have seen, so that changes in an outage cannot add up to none.
func (c *Conn) nextPath() uint8 {
	next := (c.path + 1) % wire.Paths
	if next == c.seenPath {
		next = (next + 1) % wire.Paths
	}
	return next
}
