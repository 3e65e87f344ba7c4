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
	// slowestBackupRetry does the same for a path that nothing waits for, even
	// if it has several endpoints and they answer.
	slowestBackupRetry = 2 * time.Minute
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
func (p *clientPath) redial(now time.Duration) {
	p.hurry(now)
	p.dial(now, raceDelay)
	p.forced = true
}

func (p *clientPath) dial(now, headStart time.Duration) {
	p.dialing, p.since, p.turn = true, now, 0
	p.nextPreferred, p.nextOther = now, now+headStart
	p.lastPreferred, p.lastOther = never, never
}

// wantsKeys says whether a path without keys should dial. It waits until the
// relay has confirmed the association, or its hello could not name one.
func (p *clientPath) wantsKeys() bool {
	c := p.client
	return p == c.active || p == c.fallback || c.active.failed || c.active.works() && (c.multipath || p.outranksActive())
}

// handshakeDue is when the path comes to need new keys.
func (p *clientPath) handshakeDue() time.Duration {
	key := p.keys.newest()
	if key == nil && !p.wantsKeys() {
		return never
	}
	if key == nil || key.Worn() || p.forced || p.delisted {
		return always
	}
	wait := p.client.hello.rekeyInterval
	if !p.keys.confirmed() {
		wait = confirmTimeout
	}
	return min(key.installed+wait, p.suspectAt())
}

// retryAfter is the gap that follows an initiation sent at the given time. It
// grows with the wait: to two retry intervals while packets are queued, and to
// slowestRetry when nobody is waiting or the relay has said no.
func (p *clientPath) retryAfter(sent time.Duration) time.Duration {
	waited := sent - p.since
	if sent < p.hurryUntil && p.client.stats.Refused == nil {
		return min(max(waited/20, retryInterval), 2*retryInterval)
	}
	if c := p.client; c.active == c.fallback && !c.active.failed && sent < c.active.hurryUntil {
		return idleReplyTimeout // Traffic is waiting to return to UDP.
	}
	slowest := slowestRetry
	if mode, _ := p.client.modeInEffect(); mode == Failover && !p.client.active.failed && p != p.client.active && !p.outranksActive() {
		slowest = slowestBackupRetry
	}
	return min(max(waited/2, idleReplyTimeout), slowest)
}

// nextInitiations is when to try the preferred endpoint, and when another.
func (p *clientPath) nextInitiations() (preferred, other time.Duration) {
	preferred, other = p.nextPreferred, p.nextOther
	if p.lastPreferred != never {
		preferred = min(preferred, p.lastPreferred+p.retryAfter(p.lastPreferred))
	}
	if p.lastOther != never {
		gap := p.retryAfter(p.lastOther)
		if p.turn < len(p.endpoints)-1 {
			gap = raceDelay
		}
		other = min(other, p.lastOther+gap)
	}
	if len(p.endpoints) < 2 {
		other = never
	}
	return preferred, other
}

func (p *clientPath) handshakeDeadline() time.Duration {
	switch {
	case len(p.endpoints) == 0:
		return never
	case p.dialing:
		return min(p.nextInitiations())
	default:
		return p.handshakeDue()
	}
}

func (p *clientPath) pollHandshake(now time.Duration, buf []byte) (int, AddrPair) {
	if len(p.endpoints) == 0 || now < p.handshakeDue() {
		// A stall that has ended needs no new keys.
		p.dialing, p.rivalAnswered, p.attempts = false, false, nil
		return 0, AddrPair{}
	}
	if !p.dialing {
		p.since = now
		p.dial(now, 2*p.retryAfter(now))
	}
	if inUse := p.client.active.addrs; !p.hasKeys() && slices.Contains(p.endpoints, inUse.Remote) {
		p.addrs = inUse // the likeliest way to the same relay
	}
	first := max(0, slices.Index(p.endpoints, p.addrs.Remote))
	switch preferred, other := p.nextInitiations(); {
	case now >= preferred:
		p.lastPreferred, p.nextPreferred = now, never
		return p.initiate(now, buf, p.endpoints[first])
	case now >= other:
		p.lastOther, p.nextOther = now, never
		i := first + 1 + p.turn%(len(p.endpoints)-1)
		p.turn++
		return p.initiate(now, buf, p.endpoints[i%len(p.endpoints)])
	}
	return 0, AddrPair{}
}

func (p *clientPath) initiate(now time.Duration, buf []byte, to netip.AddrPort) (int, AddrPair) {
	p.attempts = slices.DeleteFunc(p.attempts, func(a attempt) bool { return now >= a.sent+handshakeLifetime })
	if len(p.attempts) == maxAttempts {
		p.attempts = slices.Delete(p.attempts, 0, 1)
	}
	id := p.unusedKeyID()
	p.client.stamp.Advance(uint32(p.id))
	p.client.hello.association, p.client.hello.path = p.client.association, p.id
	initiator, datagram, err := p.client.pairing.Initiate(p.client.random, id, p.client.stamp, p.client.hello.encode())
	if err != nil {
		panic("session: keys that NewClient accepted have failed: " + err.Error())
	}
	p.attempts = append(p.attempts, attempt{Initiator: initiator, id: id, to: to, sent: now})
	return copy(buf, datagram), AddrPair{Remote: to}
}

func (p *clientPath) unusedKeyID() secure.KeyID {
	for {
		id := p.client.random.keyID()
		if p.client.pathWith(id) == nil {
			return id
		}
	}
}

// prefersToWait passes over the first answer from a different relay. Moving
// there changes the client's public address and so breaks its connections, and
// the answer may only mean that an outage has ended. The relay in use gets one
// more try, with a head start.
func (p *clientPath) prefersToWait(now time.Duration, a attempt, w welcome) bool {
	if p.client.association == 0 || w.association == p.client.association || a.to == p.addrs.Remote || p.delisted || p.rivalAnswered {
		return false
	}
	p.rivalAnswered = true
	p.attempts = slices.DeleteFunc(p.attempts, func(a attempt) bool { return a.to != p.addrs.Remote })
	p.dial(now, retryInterval)
	return true
}
