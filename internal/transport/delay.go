package transport

import (
	"cmp"
	"time"
)

const (
	// unknownRTT stands in for a path's round trip until it is measured.
	unknownRTT = 200 * time.Millisecond
	// stallMargin is how late a report may be before its path counts as stalled:
	// enough for a radio to send a block three times.
	stallMargin = 50 * time.Millisecond
)

func (s *sender) minRTT() time.Duration { return cmp.Or(s.report.MinRTT, unknownRTT) }

func (s *sender) latestRTT() time.Duration { return cmp.Or(s.rtt, unknownRTT) }

// usualDelay is how long a datagram took on its way, as of the last report.
func (s *sender) usualDelay() time.Duration { return s.minRTT()/2 + s.queued }

// delay is how long a datagram sent now is expected to take. It grows while a report is overdue.
func (s *sender) delay(now time.Duration) time.Duration {
	return s.usualDelay() + max(s.unanswered(now)-s.replyTime(), 0)
}

// replyTime is how long it should take until a datagram is reported on.
func (s *sender) replyTime() time.Duration {
	return s.minRTT() + s.queued + s.access + s.reportInterval + s.returnDelay
}

func (s *sender) replyTimeout() time.Duration { return s.replyTime() + stallMargin }

func (s *sender) stalled(now time.Duration) bool { return s.unanswered(now) > s.replyTimeout() }

// unanswered returns the age of the oldest datagram that awaits a report.
func (s *sender) unanswered(now time.Duration) time.Duration {
	if s.asked > s.settled {
		return now - s.unansweredFrom
	}
	return 0
}
