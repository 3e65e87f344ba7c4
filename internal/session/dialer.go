package session

import (
	"net/netip"
	"slices"
	"time"

	"sprouttunnel/internal/secure"
)

const (
	// handshakeLifetime is how long each end waits for the other's next
	// message, and so the longest round trip on which a handshake completes.
	handshakeLifetime = 20 * time.Second
	// maxAttempts bounds the initiations that await an answer. It holds all that
	// a client sends in ten seconds of racing several endpoints.
	maxAttempts = 64
	// retryInterval spaces initiations while packets wait. They then cost
	// under 4 kbit/s, and find a restarted relay within half a second.
	retryInterval = 500 * time.Millisecond
	// slowestRetry keeps a day without a relay, and without packets, under 1 MB.
	slowestRetry = 25 * time.Second
	// raceDelay is an endpoint's head start over the next (RFC 8305, section 5).
	raceDelay = 250 * time.Millisecond
	// confirmTimeout is how long new keys may go unused by the relay before the
	// client concludes that their confirmation was lost.
	confirmTimeout = 5 * time.Second
)

// An attempt is an initiation that awaits its response. Each retry is a new
// one, and the earlier ones stay open in case the path is only slow.
type attempt struct {
	*secure.Initiator
	id   secure.KeyID
	to   netip.AddrPort
	sent time.Duration
}

// A dialer schedules a client's initiations. The zero value is at rest.
type dialer struct {
	attempts []attempt
	dialing  bool
	// forced keeps it dialing until the relay is heard, whatever the keys' age.
	forced bool
	// delisted is set while the endpoint in use is no longer on the list.
	delisted bool
	// rivalAnswered is set once a relay other than the one in use has answered.
	rivalAnswered bool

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

// redial starts the race among the endpoints afresh.
func (c *client) redial(now time.Duration) {
	c.hurry(now)
	c.dial(now, raceDelay)
	c.forced = true
}

func (c *client) dial(now, headStart time.Duration) {
	c.dialing, c.since, c.turn = true, now, 0
	c.nextPreferred, c.nextOther = now, now+headStart
	c.lastPreferred, c.lastOther = never, never
}

// handshakeDue is when the client comes to need new keys.
func (s *Session) handshakeDue() time.Duration {
	c, key := s.client, s.keys.newest()
	if key == nil || key.Worn() || c.forced || c.delisted {
		return always
	}
	wait := c.hello.rekeyInterval
	if !s.keys.confirmed() {
		wait = confirmTimeout
	}
	return min(s.stats.LastHandshake+wait, c.suspectAt())
}

// retryAfter is the gap that follows an initiation sent at the given time. It
// grows with the wait: to two retry intervals while packets are queued, and to
// slowestRetry when nobody is waiting or the relay has said no.
func (s *Session) retryAfter(sent time.Duration) time.Duration {
	c := s.client
	waited := sent - c.since
	if sent < c.hurryUntil && s.stats.Refused == nil {
		return min(max(waited/20, retryInterval), 2*retryInterval)
	}
	return min(max(waited/2, idleReplyTimeout), slowestRetry)
}

// nextInitiations is when to try the preferred endpoint, and when another.
func (s *Session) nextInitiations() (preferred, other time.Duration) {
	c := s.client
	preferred, other = c.nextPreferred, c.nextOther
	if c.lastPreferred != never {
		preferred = min(preferred, c.lastPreferred+s.retryAfter(c.lastPreferred))
	}
	if c.lastOther != never {
		gap := s.retryAfter(c.lastOther)
		if c.turn < len(c.endpoints)-1 {
			gap = raceDelay
		}
		other = min(other, c.lastOther+gap)
	}
	if len(c.endpoints) < 2 {
		other = never
	}
	return preferred, other
}

func (s *Session) handshakeDeadline() time.Duration {
	switch c := s.client; {
	case len(c.endpoints) == 0:
		return never
	case c.dialing:
		return min(s.nextInitiations())
	default:
		return s.handshakeDue()
	}
}

func (s *Session) pollHandshake(now time.Duration, buf []byte) (int, Path) {
	c := s.client
	if len(c.endpoints) == 0 || now < s.handshakeDue() {
		// A stall that has ended needs no new keys.
		c.dialing, c.rivalAnswered, c.attempts = false, false, nil
		return 0, Path{}
	}
	if !c.dialing {
		c.since = now
		c.dial(now, 2*s.retryAfter(now))
	}
	first := max(0, slices.Index(c.endpoints, s.path.Remote))
	switch preferred, other := s.nextInitiations(); {
	case now >= preferred:
		c.lastPreferred, c.nextPreferred = now, never
		return s.initiate(now, buf, c.endpoints[first])
	case now >= other:
		c.lastOther, c.nextOther = now, never
		i := first + 1 + c.turn%(len(c.endpoints)-1)
		c.turn++
		return s.initiate(now, buf, c.endpoints[i%len(c.endpoints)])
	}
	return 0, Path{}
}

func (s *Session) initiate(now time.Duration, buf []byte, to netip.AddrPort) (int, Path) {
	c := s.client
	c.attempts = slices.DeleteFunc(c.attempts, func(a attempt) bool { return now >= a.sent+handshakeLifetime })
	if len(c.attempts) == maxAttempts {
		c.attempts = slices.Delete(c.attempts, 0, 1)
	}
	id := s.unusedKeyID()
	c.stamp.Serial++
	c.hello.association = s.association
	initiator, datagram, err := c.pairing.Initiate(s.random, id, c.stamp, c.hello.encode())
	if err != nil {
		panic("session: keys that NewClient accepted have failed: " + err.Error())
	}
	c.attempts = append(c.attempts, attempt{Initiator: initiator, id: id, to: to, sent: now})
	return copy(buf, datagram), Path{Remote: to}
}

func (s *Session) unusedKeyID() secure.KeyID {
	for {
		id := s.random.keyID()
		if s.keys.find(id) == nil && !slices.ContainsFunc(s.client.attempts, func(a attempt) bool { return a.id == id }) {
			return id
		}
	}
}

// prefersToWait passes over the first answer from a different relay. Moving
// there changes the client's public address and so breaks its connections, and
// the answer may only mean that an outage has ended. The relay in use gets one
// more try, with a head start.
func (s *Session) prefersToWait(now time.Duration, a attempt, w welcome) bool {
	c := s.client
	if s.association == 0 || w.association == s.association || a.to == s.path.Remote || c.delisted || c.rivalAnswered {
		return false
	}
	c.rivalAnswered = true
	c.attempts = slices.DeleteFunc(c.attempts, func(a attempt) bool { return a.to != s.path.Remote })
	c.dial(now, retryInterval)
	return true
}
