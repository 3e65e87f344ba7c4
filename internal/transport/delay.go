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

func (p *Path) minRTT() time.Duration { return cmp.Or(p.out.report.MinRTT, unknownRTT) }

func (p *Path) latestRTT() time.Duration { return cmp.Or(p.out.rtt, unknownRTT) }

// usualDelay is how long a datagram took on its way, as of the last report.
func (p *Path) usualDelay() time.Duration { return p.minRTT()/2 + p.out.queued }

// delay is how long a datagram sent now is expected to take. It grows while a report is overdue.
func (p *Path) delay(now time.Duration) time.Duration {
	return p.usualDelay() + max(p.unanswered(now)-p.replyTime(), 0)
}

// replyTime is how long it should take until a datagram is reported on.
func (p *Path) replyTime() time.Duration {
	return p.minRTT() + p.out.queued + p.out.access + p.out.reportInterval + p.in.queued + p.in.access.mean
}

func (p *Path) replyTimeout() time.Duration { return p.replyTime() + stallMargin }

func (p *Path) stalled(now time.Duration) bool { return p.unanswered(now) > p.replyTimeout() }

// unanswered returns the age of the oldest datagram that awaits a report.
func (p *Path) unanswered(now time.Duration) time.Duration {
	if s := &p.out; s.asked > s.settled {
		return now - s.unansweredFrom
	}
	return 0
}
