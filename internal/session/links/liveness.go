package links

import "time"

const (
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
	// blockedAfter is how long every UDP path must go without proof before the client tries TCP.
	// It is longer than most of a radio's stalls, and leaves 2 s of the 3 s allowed for the move.
	blockedAfter = time.Second
	// A new source port loses whatever is on its way to the old one, so the first
	// comes only after an ordinary outage would have ended, and later ones leave
	// a slow path the time to finish a handshake.
	rebindAfter, rebindInterval = 7 * time.Second, 20 * time.Second
	// idleRebindInterval saves the look-ups when no packet is waiting.
	idleRebindInterval = 5 * time.Minute
)

// liveness follows whether the relay still answers on one path.
type liveness struct {
	// waitingSince is when the client first sent something, since it last heard
	// the relay, that the relay must answer.
	waitingSince time.Duration
	// unansweredSince is the first ping since the relay last showed that it hears.
	unansweredSince, pingedAt time.Duration
	pingInterval              time.Duration
	flowingUntil              time.Duration // a pingInterval after the relay's last data
	hurryUntil                time.Duration
	pingAt                    time.Duration // a ping before the keepalive
	reboundAt                 time.Duration // the last Rebind of this wait
	roundTrip                 time.Duration // of the last handshake

	// A path has failed once another should take over, and is silent once that is worth reporting.
	failed, silent bool
	// answeringSince is the first answer since it last failed, and answeredAt the latest.
	answeringSince, answeredAt time.Duration
	// blockedAt is when the path counts as blocked, unless sealed datagrams cross it both ways
	// first. A handshake is not enough, since some networks pass that and drop the rest.
	blockedAt time.Duration
}

func newLiveness(now time.Duration) liveness {
	return liveness{
		hurryUntil: now, flowingUntil: now, pingInterval: pingInterval, blockedAt: now + blockedAfter, answeredAt: always,
		waitingSince: never, unansweredSince: never, reboundAt: never, pingAt: never, answeringSince: never,
	}
}

// Failed reports that the relay has not answered in time, so that another path should take over.
func (l *liveness) Failed() bool { return l.failed }

// Silent reports that the path has failed for long enough to tell the user.
func (l *liveness) Silent() bool { return l.silent }

// RoundTrip is that of the last handshake.
func (l *liveness) RoundTrip() time.Duration { return l.roundTrip }

// SetRoundTrip takes that of a handshake.
func (l *liveness) SetRoundTrip(d time.Duration) { l.roundTrip = d }

// Hurry notes that someone is waiting for the path.
func (l *liveness) Hurry(now time.Duration) { l.hurryUntil = now + hurryPeriod }

// Relax notes that nobody is.
func (l *liveness) Relax() { l.hurryUntil = always }

// AwaitAnswer notes a datagram that the relay must answer.
func (l *liveness) AwaitAnswer(now time.Duration) { l.waitingSince = min(l.waitingSince, now) }

// Waiting reports whether such a datagram was sent since the relay was last heard.
func (l *liveness) Waiting() bool { return l.waitingSince != never }

// StopWaiting forgets that any answer is due.
func (l *liveness) StopWaiting() {
	l.waitingSince, l.unansweredSince, l.reboundAt = never, never, never
}

// PingNow makes a ping due.
func (l *liveness) PingNow(now time.Duration) { l.pingAt = now }

// expectAnswer is for a standby that gets traffic. It may have died since its last keepalive.
func (l *liveness) expectAnswer(now time.Duration) {
	l.StopWaiting()
	l.Hurry(now)
	l.PingNow(now)
}

// Pinged notes that a ping has left.
func (l *liveness) Pinged(now time.Duration) {
	l.pingAt, l.pingedAt, l.unansweredSince = never, now, min(l.unansweredSince, now)
	l.AwaitAnswer(now)
}

// SuspectAt is when silence becomes cause for a handshake, which is the only
// message that a restarted relay can answer.
func (l *liveness) SuspectAt() time.Duration {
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

// silentSince is when either direction was last known to work.
func (l *liveness) silentSince() time.Duration { return min(l.waitingSince, l.unansweredSince) }

// repeatAt is when to repeat an unanswered ping. It is soon, so that a lossy link does not pass for a silent one.
func (l *liveness) repeatAt() time.Duration {
	return l.pingedAt + min(l.pingInterval, l.replyTimeout()/2)
}

// heard notes an authentic datagram; answer says that it is a pong or a response.
func (l *liveness) heard(now time.Duration, answer bool) {
	l.waitingSince = never
	if !answer {
		l.Hurry(now)
		if l.unansweredSince != never {
			l.pingAt = min(l.pingAt, l.repeatAt())
			return
		}
	}
	next := now + l.pingInterval
	if l.pingAt == l.repeatAt() {
		l.pingAt, next = never, l.pingedAt+l.pingInterval // It was only in case this answer was lost.
	}
	if now < l.flowingUntil {
		l.pingAt = min(l.pingAt, next)
	}
	l.StopWaiting()
	l.failed, l.silent, l.answeringSince, l.answeredAt = false, false, min(l.answeringSince, now), now
}

// watch brings failed and silent up to date, and reports whether the path has just failed.
func (l *liveness) watch(now time.Duration) (justFailed bool) {
	if now < l.deadline() {
		return false
	}
	if justFailed = !l.failed; justFailed {
		l.failed, l.answeringSince = true, never
		l.blockedAt = min(l.blockedAt, l.silentSince()+blockedAfter)
	}
	l.silent = l.silent || now >= l.silentSince()+silentAfter
	return justFailed
}

// takeRebind reports whether a new source port is due, and counts it as taken.
func (l *liveness) takeRebind(now time.Duration) bool {
	due := l.silent && now >= l.deadline()
	if due {
		l.reboundAt = now
	}
	return due
}

// deadline is when more silence next changes something.
func (l *liveness) deadline() time.Duration {
	switch since := l.silentSince(); {
	case since == never:
		return never
	case !l.failed && since < l.hurryUntil:
		// While data still arrives, at least two more pings must go unanswered.
		return min(l.SuspectAt(), since+2*l.pingInterval+l.replyTimeout())
	case !l.failed || !l.silent:
		// While nobody waits, one lost keepalive is no failure: the handshake that follows must be lost too.
		return since + silentAfter
	case l.reboundAt == never:
		return since + rebindAfter
	case l.reboundAt < l.hurryUntil:
		return l.reboundAt + rebindInterval
	default:
		return l.reboundAt + idleRebindInterval
	}
}
