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
	// failoverPingInterval replaces it on the active path while another could take over.
	failoverPingInterval = 150 * time.Millisecond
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

// liveness is a client's view of whether the relay still answers on one path.
type liveness struct {
	lastSent time.Duration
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

	// A path has failed once another should take over, and is silent once that is worth reporting.
	failed, silent bool
	// answeringSince is the first answer since it last failed.
	answeringSince time.Duration
}

func newLiveness(now time.Duration) liveness {
	return liveness{
		lastSent: now, hurryUntil: now, flowingUntil: now,
		waitingSince: never, unansweredSince: never, reboundAt: never, pingAt: never, answeringSince: never,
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
		return l.waitingSince + l.replyTimeout()
	default:
		return l.waitingSince + idleReplyTimeout
	}
}

func (l *liveness) replyTimeout() time.Duration {
	return min(baseReplyTimeout+l.roundTrip, maxReplyTimeout)
}

func (p *clientPath) pingInterval() time.Duration {
	if c := p.client; p == c.active && len(c.present) > 1 {
		return failoverPingInterval
	}
	return pingInterval
}

// failsAt is when silence becomes cause to use another path. While nobody waits,
// one lost keepalive is not: the handshake that follows must be lost too.
func (p *clientPath) failsAt() time.Duration {
	since := p.silentSince()
	switch {
	case since == never:
		return never
	case since >= p.hurryUntil:
		return since + silentAfter
	default:
		// While data still arrives, two more pings must go unanswered.
		return min(p.suspectAt(), since+2*p.pingInterval()+p.replyTimeout())
	}
}

// expectMore follows a datagram that is neither an answer nor periodic. Pings then check on the silence after it.
func (p *clientPath) expectMore(now time.Duration) { p.flowingUntil = now + p.pingInterval() }

// heardRelay notes an authentic datagram; answer says that it is a pong or a response.
func (p *clientPath) heardRelay(now time.Duration, answer bool) {
	p.waitingSince, p.forced = never, false
	if !answer {
		p.hurry(now)
		if p.unansweredSince != never {
			p.pingAt = min(p.pingAt, p.pingedAt+p.pingInterval())
			return
		}
	}
	if now < p.flowingUntil {
		p.pingAt = min(p.pingAt, now+p.pingInterval())
	} else if p.pingAt == p.pingedAt+p.pingInterval() {
		p.pingAt = never // it was only in case this answer was lost
	}
	p.stopWaiting()
	p.failed, p.silent, p.answeringSince = false, false, min(p.answeringSince, now)
	if p.outranksActive() {
		p.hurry(now)
		p.pingAt = min(p.pingAt, now+trialPingInterval)
	}
}

func (p *clientPath) watchSilence(now time.Duration) {
	if !p.hasKeys() && !p.wantsKeys() {
		p.stopWaiting()
	}
	if now < p.silenceDeadline() {
		return
	}
	if !p.failed {
		p.failed, p.answeringSince = true, never
		p.blockedAt = min(p.blockedAt, p.silentSince()+blockedAfter)
		if p == p.client.active {
			p.client.dialBackups(now)
		}
	}
	p.silent = p.silent || now >= p.silentSince()+silentAfter
}

func (p *clientPath) askForRebind(now time.Duration) {
	if p.silent && p.silentSince() != never && now >= p.nextRebind() {
		p.reboundAt = now
		p.emit(Event{Kind: EventRebind})
	}
}

func (p *clientPath) silenceDeadline() time.Duration {
	switch {
	case p.silentSince() == never:
		return never
	case !p.failed:
		return p.failsAt()
	case !p.silent:
		return p.silentSince() + silentAfter
	default:
		return p.nextRebind()
	}
}
