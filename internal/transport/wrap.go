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

func (p *Path) ignoreReport(now time.Duration) {
	p.counts.staleFeedback++
	if p.ignored.count == 0 {
		p.ignored.first = now
	}
	p.ignored.count++
	p.ignored.last = now
}

// Desynchronized reports that the two ends' byte counts no longer agree, which
// only a new Path at each end cures. A peer of the first release gets there by
// misreading a wrapped sequence number.
func (p *Path) Desynchronized() bool {
	return p.ignored.count >= desyncReports && p.ignored.last-p.ignored.first >= desyncTimeout
}

// surelyReceived takes the bytes that a report settles and does not call lost.
// Whole periods of Feedback.Lost among them could be either, so they count as neither.
func surelyReceived(bytes int64) int64 {
	return max((bytes+wire.LostUnit)%lostPeriod-wire.LostUnit, 0)
}

// nextEpoch returns the epoch after a reset. It skips the last one that
// the peer is known to have seen, so that changes in an outage cannot add up to none.
func (p *Path) nextEpoch() uint8 {
	next := (p.epoch + 1) % wire.Paths
	if next == p.seenEpoch {
		next = (next + 1) % wire.Paths
	}
	return next
}
