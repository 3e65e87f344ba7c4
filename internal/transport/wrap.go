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

// ignoredReports counts the reports that were out of date or impossible.
type ignoredReports struct {
	total uint64
	// run counts those since the last report that was used, which came from first to last.
	run         int
	first, last time.Duration
}

func (r *ignoredReports) add(now time.Duration) {
	if r.run == 0 {
		r.first = now
	}
	r.total, r.run, r.last = r.total+1, r.run+1, now
}

func (r *ignoredReports) tooLong() bool {
	return r.run >= desyncReports && r.last-r.first >= desyncTimeout
}

// surelyReceived takes the bytes that a report settles and does not call lost.
// Whole periods of Feedback.Lost among them could be either, so they count as neither.
func surelyReceived(bytes int64) int64 {
	return max((bytes+wire.LostUnit)%lostPeriod-wire.LostUnit, 0)
}

// nextEpoch follows a reset. It skips the last epoch that the peer is known to
// have seen, so that several resets in an outage cannot look like none.
func (s *sender) nextEpoch() {
	if s.epoch = (s.epoch + 1) % wire.Paths; s.epoch == s.seenEpoch {
		s.epoch = (s.epoch + 1) % wire.Paths
	}
}
