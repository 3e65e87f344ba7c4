// Package dial decides when a path sends handshake initiations, and to which of
// the relay's endpoints. It reads no clock and is not safe for concurrent use.
package dial

import (
	"math"
	"time"
)

const (
	// urgentRetry spaces initiations while packets wait. They then cost
	// under 4 kbit/s, and find a restarted relay within half a second.
	urgentRetry = 500 * time.Millisecond
	// idleRetry is the shortest gap otherwise. It allows for a radio that must wake first.
	idleRetry = 3 * time.Second
	// SlowestRetry keeps a day without a relay, and without packets, under 1 MB.
	SlowestRetry = 25 * time.Second
	// slowestBackupRetry does the same for a path that nothing waits for, even
	// if it has several endpoints and they answer.
	slowestBackupRetry = 2 * time.Minute
	// raceDelay is an endpoint's head start over the next (RFC 8305, section 5).
	raceDelay = 250 * time.Millisecond

	never time.Duration = math.MaxInt64
)

// A Demand says how much a path is needed.
type Demand struct {
	// Endpoints is how many the path has to try.
	Endpoints int
	// Packets wait for the path until UrgentUntil, and take a worse one until WantedUntil.
	UrgentUntil, WantedUntil time.Duration
	// Backup is set if traffic would not move to the path even if it answered.
	Backup bool
}

// A Schedule spaces one path's initiations. The zero value is at rest.
type Schedule struct {
	running bool
	// since is when dialing began.
	since time.Duration
	// The preferred endpoint is the one in use, or else the first. These are
	// when it and any other were last tried.
	lastPreferred, lastOther time.Duration
	// These are brought forward from the schedule when there is cause.
	nextPreferred, nextOther time.Duration
	// turn counts the initiations sent to endpoints other than the preferred one.
	turn int
}

// Running reports whether initiations are being sent.
func (s *Schedule) Running() bool { return s.running }

// Race starts afresh, and tries all the endpoints in quick succession.
func (s *Schedule) Race(now time.Duration) { s.start(now, raceDelay) }

// Renew starts with two tries of the preferred endpoint, which has worked so far.
func (s *Schedule) Renew(now time.Duration, d Demand) {
	s.since = now
	s.start(now, 2*s.gapAfter(now, d))
}

// Insist starts with one more try of the preferred endpoint, although another has answered.
func (s *Schedule) Insist(now time.Duration) { s.start(now, urgentRetry) }

// Hasten makes the preferred endpoint's next try due now.
func (s *Schedule) Hasten(now time.Duration) { s.nextPreferred = now }

func (s *Schedule) start(now, headStart time.Duration) {
	*s = Schedule{running: true, since: now, nextPreferred: now, nextOther: now + headStart, lastPreferred: never, lastOther: never}
}

// Deadline is when a running Schedule's next initiation is due.
func (s *Schedule) Deadline(d Demand) time.Duration { return min(s.next(d)) }

// Take reports whether an initiation is due, and counts it as sent. It goes to
// the endpoint that is offset places after the preferred one.
func (s *Schedule) Take(now time.Duration, d Demand) (offset int, due bool) {
	switch preferred, other := s.next(d); {
	case now >= preferred:
		s.lastPreferred, s.nextPreferred = now, never
		return 0, true
	case now >= other:
		s.lastOther, s.nextOther = now, never
		offset = 1 + s.turn%(d.Endpoints-1)
		s.turn++
		return offset, true
	}
	return 0, false
}

// next is when to try the preferred endpoint, and when another.
func (s *Schedule) next(d Demand) (preferred, other time.Duration) {
	preferred, other = s.nextPreferred, s.nextOther
	if s.lastPreferred != never {
		preferred = min(preferred, s.lastPreferred+s.gapAfter(s.lastPreferred, d))
	}
	if s.lastOther != never {
		gap := s.gapAfter(s.lastOther, d)
		if s.turn < d.Endpoints-1 {
			gap = raceDelay
		}
		other = min(other, s.lastOther+gap)
	}
	if d.Endpoints < 2 {
		other = never
	}
	return preferred, other
}

// gapAfter is the pause that follows an initiation sent at the given time. It grows with the wait.
func (s *Schedule) gapAfter(sent time.Duration, d Demand) time.Duration {
	switch waited := sent - s.since; {
	case sent < d.UrgentUntil:
		return min(max(waited/20, urgentRetry), 2*urgentRetry)
	case sent < d.WantedUntil:
		return idleRetry
	case d.Backup:
		return min(max(waited/2, idleRetry), slowestBackupRetry)
	default:
		return min(max(waited/2, idleRetry), SlowestRetry)
	}
}
