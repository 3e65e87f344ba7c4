package session

import "time"

const (
	// DefaultKeepalive keeps a NAT's mapping, which often lasts only 30 s.
	DefaultKeepalive = 25 * time.Second
	// MinKeepalive keeps an idle client from waking more than once a second.
	MinKeepalive = time.Second

	// pingInterval spaces pings while data arrives, and one follows the last.
	// Data alone does not show that the relay hears the client, nor its end
	// whether a transfer has finished, the relay has died or a NAT has rebound.
	pingInterval = time.Second
	// baseReplyTimeout, plus a round trip, is how long data may go unanswered before
	// the client tries a handshake. The relay reports within 100 ms.
	baseReplyTimeout = 400 * time.Millisecond
	// maxReplyTimeout keeps a round trip measured in a full queue from slowing recovery.
	maxReplyTimeout = 1200 * time.Millisecond
	// idleReplyTimeout applies when no packet is waiting. It allows for a radio that
	// must wake first, which would otherwise cost a handshake per keepalive.
	idleReplyTimeout = 3 * time.Second
	// hurryPeriod is how long after a packet the client assumes someone waits.
	hurryPeriod = 10 * time.Second
	// silentAfter is longer than the stalls that cellular links have all day.
	silentAfter = 5 * time.Second
	// A new source port loses whatever is on its way to the old one, so the first
	// comes only after an ordinary outage would have ended, and later ones leave
	// a slow path the time to finish a handshake.
	rebindAfter    = 7 * time.Second
	rebindInterval = handshakeLifetime
	// idleRebindInterval saves the look-ups when no packet is waiting.
	idleRebindInterval = 5 * time.Minute
	// oversleep is a lateness that only suspend explains.
	oversleep = 5 * time.Second
)

// liveness is a client's view of whether the relay still answers.
type liveness struct {
	keepalive, lastSent time.Duration
	// waitingSince is when the client first sent something, since it last heard
	// the relay, that the relay must answer.
	waitingSince time.Duration
	// unansweredSince is the first ping since the relay last showed that it hears.
	unansweredSince, pingedAt time.Duration
	flowingUntil              time.Duration // a pingInterval after the relay's last data
	hurryUntil                time.Duration
	pingAt                    time.Duration // a ping before the keepalive
	reboundAt                 time.Duration // the last EventRebind of this wait
	roundTrip                 time.Duration // of the last handshake
}

func newLiveness(now, keepalive time.Duration) liveness {
	return liveness{
		keepalive: keepalive, lastSent: now, hurryUntil: now, flowingUntil: now,
		waitingSince: never, unansweredSince: never, reboundAt: never, pingAt: never,
	}
}

// hurry notes that someone is waiting for the tunnel.
func (l *liveness) hurry(now time.Duration) { l.hurryUntil = now + hurryPeriod }

func (l *liveness) awaitAnswer(now time.Duration) {
	l.waitingSince = min(l.waitingSince, now)
}

func (l *liveness) pinged(now time.Duration) {
	l.pingAt, l.pingedAt, l.unansweredSince = never, now, min(l.unansweredSince, now)
	l.awaitAnswer(now)
}

// silentSince is when either direction was last known to work.
func (l *liveness) silentSince() time.Duration { return min(l.waitingSince, l.unansweredSince) }

// stopWaiting is for when the relay has shown that it hears the client.
func (l *liveness) stopWaiting() {
	l.waitingSince, l.unansweredSince, l.reboundAt = never, never, never
}

func (l *liveness) nextPing() time.Duration { return min(l.pingAt, l.lastSent+l.keepalive) }

func (l *liveness) nextRebind() time.Duration {
	switch {
	case l.reboundAt == never:
		return l.silentSince() + rebindAfter
	case l.reboundAt < l.hurryUntil:
		return l.reboundAt + rebindInterval
	default:
		return l.reboundAt + idleRebindInterval
	}
}

// suspectAt is when silence becomes cause for a handshake, which is the only
// message that a restarted relay can answer.
func (l *liveness) suspectAt() time.Duration {
	switch {
	case l.waitingSince == never:
		return never
	case l.waitingSince < l.hurryUntil:
		return l.waitingSince + min(baseReplyTimeout+l.roundTrip, maxReplyTimeout)
	default:
		return l.waitingSince + idleReplyTimeout
	}
}

// heardRelay notes an authentic datagram; answer says that it is a pong or a response.
func (p *clientPath) heardRelay(now time.Duration, answer bool) {
	p.waitingSince, p.forced = never, false
	if !answer {
		p.hurry(now)
		p.flowingUntil = now + pingInterval
		if p.unansweredSince != never {
			p.pingAt = min(p.pingAt, p.pingedAt+pingInterval)
			return
		}
	}
	if now < p.flowingUntil {
		p.pingAt = min(p.pingAt, now+pingInterval)
	}
	p.stopWaiting()
	if p.client.stats.State == Silent {
		p.client.stats.State = Connected
		p.emit(Event{Kind: EventRecovered})
	}
}

func (p *clientPath) watchSilence(now time.Duration) {
	if now > p.lastSent+max(p.keepalive, slowestRetry)+oversleep {
		// The time asleep was not the relay's silence, but the NAT has
		// forgotten us, and the link that we knew may be miles away.
		p.stopWaiting()
		p.lastSent = now
		p.networkChanged(now)
	}
	if now < p.silenceDeadline() {
		return
	}
	if p.client.stats.State == Connected {
		p.client.stats.State = Silent
		p.emit(Event{Kind: EventSilent})
	}
	if now >= p.nextRebind() {
		p.reboundAt = now
		p.emit(Event{Kind: EventRebind})
	}
}

func (p *clientPath) silenceDeadline() time.Duration {
	switch {
	case p.silentSince() == never:
		return never
	case p.client.stats.State == Connected:
		return p.silentSince() + silentAfter
	default:
		return p.nextRebind()
	}
}
