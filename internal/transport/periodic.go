package transport

import "time"

const (
	// Packets that come at least minPeriod apart are too rare for a report on each to help
	// the controller. A call's, and most of a typist's, are closer together.
	minPeriod = 250 * time.Millisecond
	// maxPeriod bounds how much later a dead path is noticed. Rarer reports cost little anyway.
	maxPeriod = 5 * time.Second
	// periodJitter is the part by which a gap may differ from the one before.
	periodJitter = 0.25
)

// A rhythm recognizes periodic traffic, such as a keepalive or a sensor's readings.
// Such a packet needs no report of its own: nobody is waiting on it, and if no report
// has come by the next one, that one asks.
type rhythm struct {
	// sentAt is when packets last left, and gap the pause before that.
	sentAt, gap time.Duration
}

// periodic notes that packets leave now, and reports whether their report can wait.
// reportedAt is when a report last showed progress.
func (r *rhythm) periodic(now, reportedAt time.Duration) bool {
	last := *r
	r.sentAt, r.gap = now, now-last.sentAt
	return r.gap >= minPeriod && r.gap <= maxPeriod && reportedAt > last.sentAt &&
		float64((r.gap-last.gap).Abs()) <= periodJitter*float64(last.gap)
}
