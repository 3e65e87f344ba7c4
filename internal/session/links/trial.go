package links

import (
	"encoding/binary"
	"time"
)

const (
	// warmUpTime is how long a trial waits for a first answer: a radio may have to wake, or TCP to connect.
	warmUpTime = 3 * time.Second
	// A ping trial sends trialPings in pingTrialTime. Twenty tell a loss of a third from none.
	trialPings, pingTrialTime = 20, time.Second
	pingSpacing               = pingTrialTime / trialPings
	// A load trial ends after loadTrialTime, or sooner once the path has delivered loadTrialBytes.
	loadTrialTime, loadTrialBytes = 2 * time.Second, 500_000
)

// A trial measures a path that is not active, in one of two ways. Pings show
// its loss and delay. Only load shows its rate, so for that it joins the active
// path in a bond. Traffic stays on the active path either way.
type trial struct {
	// path is nil when there is no trial.
	path *Path
	// loaded chooses the way, and returning says that path is preferred to the active one.
	loaded, returning bool
	// The trial measures from startAt, which is never until the path answers a ping sent after askedAt.
	askedAt, startAt time.Duration
	pings            pingSeries
	// own and active follow the two paths under load, and rateBefore is what the active one delivered alone.
	own, active rateMeter
	rateBefore  float64
}

func (t *trial) measuring() bool { return t.path != nil && t.startAt != never }

// nextPing is when the next ping of the series is due.
func (t *trial) nextPing() time.Duration {
	if !t.measuring() || t.loaded || t.pings.sent == trialPings {
		return never
	}
	if t.pings.sent == 0 {
		return t.startAt
	}
	return t.pings.sentAt[t.pings.sent-1] + pingSpacing // so that a late timer sends no burst
}

// endsAt is when the trial has its result, or gives up.
func (t *trial) endsAt() time.Duration {
	switch {
	case t.path == nil:
		return never
	case !t.measuring():
		return t.askedAt + warmUpTime
	case t.loaded && t.own.delivered() >= loadTrialBytes, t.pings.answered == trialPings:
		return always
	case t.loaded:
		return t.startAt + loadTrialTime
	case t.pings.sent == trialPings:
		return t.pings.sentAt[trialPings-1] + t.path.replyTimeout()
	default:
		return t.startAt + pingTrialTime + warmUpTime // the path has lost its keys
	}
}

// A pingSeries matches pongs with pings by their tokens, which are serial numbers.
type pingSeries struct {
	first          uint16
	sent, answered int
	// An rtt is zero until the pong comes.
	sentAt, rtt [trialPings]time.Duration
}

func (s *pingSeries) send(now time.Duration) (token [2]byte) {
	binary.BigEndian.PutUint16(token[:], s.first+uint16(s.sent))
	s.sentAt[s.sent] = now
	s.sent++
	return token
}

func (s *pingSeries) answer(now time.Duration, token []byte) {
	if len(token) != 2 {
		return
	}
	if i := int(binary.BigEndian.Uint16(token) - s.first); i < s.sent && s.rtt[i] == 0 {
		s.rtt[i] = max(now-s.sentAt[i], 1)
		s.answered++
	}
}

// quality sums up the series. TCP turns loss into delay, so on a stream a ping
// that took long enough to have been sent again counts as lost.
func (s *pingSeries) quality(stream bool) quality {
	least := never
	for _, rtt := range s.rtt {
		if rtt > 0 {
			least = min(least, rtt)
		}
	}
	var sum, passed time.Duration
	for _, rtt := range s.rtt {
		if rtt > 0 && (!stream || rtt-least < max(least, pingSpacing)) {
			sum, passed = sum+rtt, passed+1
		}
	}
	return quality{loss: 1 - float64(passed)/trialPings, delay: sum / max(passed, 1)}
}

// A rateMeter measures what a path delivers in the later half of a load trial,
// when its startup is over and a policer's burst is spent.
type rateMeter struct {
	first, from, last Reading
	fromAt, lastAt    time.Duration
	started           bool
}

func (m *rateMeter) add(now time.Duration, r Reading, firstHalf bool) {
	if !m.started {
		m.first, m.started, firstHalf = r, true, true
	}
	if m.last, m.lastAt = r, now; firstHalf {
		m.from, m.fromAt = r, now
	}
}

func (m *rateMeter) delivered() int64 {
	return m.last.Up.since(m.first.Up).Delivered + m.last.Down.since(m.first.Down).Delivered
}

func (m *rateMeter) rate() float64 {
	bytes := max(m.last.Up.since(m.from.Up).Delivered, m.last.Down.since(m.from.Down).Delivered)
	return float64(bytes) / max(m.lastAt-m.fromAt, readInterval).Seconds()
}

// read takes a reading of either path during a load trial.
func (t *trial) read(now time.Duration, meter *rateMeter, r Reading) {
	meter.add(now, r, now < t.startAt+loadTrialTime/2 && t.own.delivered() < loadTrialBytes/2)
}
