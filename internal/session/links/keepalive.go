package links

import "time"

const (
	// DefaultKeepalive keeps a NAT's mapping, which often lasts only 30 s.
	DefaultKeepalive = 25 * time.Second
	// shortestKeepalive bounds what a NAT can make an idle path cost, at about 5 MB a day.
	shortestKeepalive = 3 * time.Second
	// keepaliveMemory is how long until a longer keepalive is tried again. The
	// port may have changed for another reason, or the carrier's NAT may be a different one by now.
	keepaliveMemory = time.Hour
)

// A keepalive learns how long a path may stay quiet before a NAT or a firewall forgets it.
type keepalive struct {
	// longest is the interval on a network that never forgets.
	longest time.Duration
	// halvings is how often that has been halved, last at changedAt.
	halvings  int
	changedAt time.Duration
	lastSent  time.Duration
	// Until testedUntil, signs of a lost mapping are put down to the pause that has just ended.
	testedUntil time.Duration
}

func (k *keepalive) interval() time.Duration {
	return max(k.longest>>k.halvings, min(k.longest, shortestKeepalive))
}

func (k *keepalive) dueAt() time.Duration { return k.lastSent + k.interval() }

func (k *keepalive) sent(now time.Duration) {
	// Halving would not have prevented a shorter pause.
	if now-k.lastSent > k.interval()/2 {
		k.testedUntil = now + idleReplyTimeout
	}
	if k.lastSent = now; k.halvings > 0 && now >= k.changedAt+keepaliveMemory {
		k.halvings, k.changedAt = k.halvings-1, now
	}
}

// discardPause is for when the client has itself changed its address or port.
func (k *keepalive) discardPause(now time.Duration) { k.lastSent, k.testedUntil = now, always }

// lostMapping halves the interval if a pause was the cause, and reports whether it did.
func (k *keepalive) lostMapping(now time.Duration) bool {
	if now >= k.testedUntil || k.interval() <= shortestKeepalive {
		return false
	}
	k.halvings, k.changedAt, k.testedUntil = k.halvings+1, now, always
	return true
}
