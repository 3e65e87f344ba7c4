package transport

import (
	"time"

	"sprouttunnel/internal/wire"
)

// freeLag is the difference in delay between paths that is mere jitter.
const freeLag = 10 * time.Millisecond

// suits reports whether p should carry a packet. It should not if a better path
// can send the packet now, or is worth waiting for.
func (s *scheduler) suits(p *Path, now time.Duration, next candidate) bool {
	if !p.role.takesTransfers() && (!next.priority || (!next.duplicated && p.out.stalled(now))) {
		return false
	}
	for _, other := range s.paths {
		if other == p || other.role.use == Standby || !s.outranks(other, p, now, next.handling) {
			continue
		}
		worthWaiting := !next.duplicated && !other.out.stalled(now) && (p.out.stalled(now) || !p.role.takesTransfers())
		if worthWaiting || s.sendAt(other, now, wire.HeaderBytes+next.size, next.handling) <= now {
			return false
		}
	}
	return true
}

// outranks reports whether a is a better path than b for a packet.
func (s *scheduler) outranks(a, b *Path, now time.Duration, h handling) bool {
	if a.role.takesTransfers() != b.role.takesTransfers() {
		return a.role.takesTransfers()
	}
	if stalled := a.out.stalled(now); stalled != b.out.stalled(now) {
		return !stalled
	}
	return s.cost(a, now, h) < s.cost(b, now, h)
}

// cost is the delay by which paths are ranked for a packet.
func (s *scheduler) cost(p *Path, now time.Duration, h handling) time.Duration {
	switch delay := p.out.delay(now); {
	case h.realTime && p.laneCarries(now):
		return delay - p.out.queued
	case h.ack && p.role.acksUntil > now+ackBurst && p != s.busiest:
		return delay + dormantAfter
	case !h.priority && p.losses.Random(now):
		return delay + p.out.replyTime() // some packet ahead in the transfer will have needed a repair
	default:
		return delay
	}
}

// backlogNeeded returns how long a transfer's queue must be for it to gain by p.
// All that follows a packet waits for it, so it must arrive before a nearer
// path could have emptied that queue.
func (s *scheduler) backlogNeeded(p *Path, now time.Duration) (bytes int) {
	var bulk handling
	for _, nearer := range s.paths {
		if nearer != p && s.outranks(nearer, p, now, bulk) {
			lag := s.cost(p, now, bulk) - s.cost(nearer, now, bulk) - freeLag
			bytes = max(bytes, int(nearer.out.status.Rate*lag.Seconds()))
		}
	}
	return bytes
}

// secondBest returns the path in use, other than p, with the least delay.
func (s *scheduler) secondBest(p *Path, now time.Duration) (best *Path) {
	for _, other := range s.paths {
		if other != p && other.role.use != Standby && (best == nil || other.out.delay(now) < best.out.delay(now)) {
			best = other
		}
	}
	return best
}

// reinjectAt returns when the oldest packet in flight on p is so late that another path should carry it.
func (s *scheduler) reinjectAt(p *Path) time.Duration {
	oldest := p.repair.oldest(s.unacked)
	if oldest == nil || s.bulkPaths < 2 {
		return never
	}
	detour := never
	for _, other := range s.paths {
		if other != p && other.role.use.carriesAll() {
			detour = min(detour, max(other.out.usualDelay()-p.out.usualDelay(), 0))
		}
	}
	return oldest.sentAt + min(oldest.timeout, p.out.replyTimeout()) + detour
}
