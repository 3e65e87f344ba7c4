package link

import "time"

// policerBurst is what a policer lets through at once after a pause.
const policerBurst = 100_000

// A policer is a token bucket that drops in place of queueing.
type policer struct {
	// owed is the bytes let through that the rate has not paid for as of at.
	owed float64
	at   time.Duration
}

func (p *policer) admits(now time.Duration, bytes int, mbps float64) bool {
	p.owed, p.at = max(p.owed-mbps*1e6/8*(now-p.at).Seconds(), 0), now
	if p.owed+float64(bytes) > policerBurst {
		return false
	}
	p.owed += float64(bytes)
	return true
}
