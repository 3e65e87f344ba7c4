package links

import (
	"cmp"
	"time"
)

const (
	// readInterval is how often the transport's totals are read while traffic flows.
	readInterval = 50 * time.Millisecond
	// ownQueue is the most delay that a transfer adds under the default budgets, fades aside.
	ownQueue = 300 * time.Millisecond
	// A path is much better if it has under 1/costRatio of the cost, or over rateRatio
	// times the rate. A cellular link's rate often doubles within a trial.
	costRatio, rateRatio = 2, 3
)

// ReadingsDue reports whether to call Read for each path now. They are never due while there is no other path to take.
func (m *Manager) ReadingsDue(now time.Duration) bool {
	if now < m.readAt || len(m.present) < 2 && (m.stream == nil || m.stream == m.active) {
		return false
	}
	m.readAt = now + readInterval
	return true
}

// Read takes the transport's totals for a path.
func (m *Manager) Read(now time.Duration, p *Path, r Reading) {
	switch t := &m.trial; {
	case p == m.loaded():
		t.read(now, &t.own, r)
	case p != m.active:
	case m.loaded() != nil:
		t.read(now, &t.active, r)
	default:
		m.gauge.add(now, r, ownQueue+m.config.DelayBudget)
	}
}

// loaded returns the path that must share the active one's traffic for a trial, or nil.
func (m *Manager) loaded() *Path {
	if m.trial.loaded && m.trial.measuring() {
		return m.trial.path
	}
	return nil
}

// NextTrialPing is when TrialPing is next due on p.
func (m *Manager) NextTrialPing(p *Path) time.Duration {
	if p != m.trial.path {
		return never
	}
	return m.trial.nextPing()
}

// TrialPing reports whether a trial's ping is due on p, and counts it as sent. The pong must echo the token.
func (m *Manager) TrialPing(now time.Duration, p *Path) (token [2]byte, due bool) {
	if now < m.NextTrialPing(p) {
		return token, false
	}
	p.Pinged(now)
	return m.trial.pings.send(now), true
}

// judge starts, follows and concludes trials.
func (m *Manager) judge(now time.Duration) {
	switch t := &m.trial; {
	case m.postponed.to != nil:
		m.followPostponed(now)
	case t.path == nil:
		m.startTrial(now)
	case m.active.failed || now >= t.endsAt():
		m.conclude(now)
	case !t.measuring() && t.path.Works() && t.path.answeredAt > t.askedAt:
		t.startAt = now
	}
}

func (m *Manager) startTrial(now time.Duration) {
	if !m.joinable || m.active.failed {
		return
	}
	for _, p := range m.present {
		if p != m.active && p != m.stream && p.Works() && (m.tryReturn(now, p) || m.tryEscape(now, p)) {
			return
		}
	}
	if m.stream != nil && m.stream != m.active {
		m.tryEscape(now, m.stream)
	}
}

// tryReturn starts a trial of p if traffic should be there by preference.
func (m *Manager) tryReturn(now time.Duration, p *Path) bool {
	r := &p.record
	// An idle tunnel spends data only on a path that is likely to pass.
	if !m.WantsBack(now, p) || !m.busy(now) && (!r.excused() || r.pingRetry.length > 0) {
		return false
	}
	if m.mustLeaveFor(p) {
		r.pingRetry = backoff{} // It need only answer.
		return m.begin(now, trial{path: p, returning: true})
	}
	// Pings are too light to show a throttle.
	onStream := m.active == m.stream
	loaded := r.cause == Rate && onStream || m.gauge.verdict.full && (r.cause == Rate || r.cause == Loss && onStream)
	if loaded && !m.gauge.verdict.full {
		return false
	}
	return m.begin(now, trial{path: p, loaded: loaded, returning: true})
}

// tryEscape starts a trial of p if the active path serves badly in a way that p might not.
func (m *Manager) tryEscape(now time.Duration, p *Path) bool {
	q, stream := m.gauge.verdict, p == m.stream
	stricter := p.Limit > m.active.Limit
	if !m.busy(now) || !p.record.avoidance.over(now) || m.bonding() || stricter && p.Limit == CallsOnly {
		return false
	}
	// TCP takes the same links, so it cannot cure delay.
	if q.poor() && (!stream || q.mostlyLoss()) && m.begin(now, trial{path: p}) {
		return true
	}
	return !stricter && (q.slow() || stream && q.policed()) && m.begin(now, trial{path: p, loaded: true})
}

// busy reports that the active path's verdict describes traffic that still flows.
func (m *Manager) busy(now time.Duration) bool { return now < m.active.hurryUntil }

// bonding reports that several links share the traffic, so the transport already weighs them for each packet.
func (m *Manager) bonding() bool {
	if !m.config.Bond || m.active == m.stream {
		return false
	}
	for _, p := range m.present {
		if p != m.active && p != m.stream && p.Works() {
			return true
		}
	}
	return false
}

// begin starts t, unless its path has failed such a trial too recently.
func (m *Manager) begin(now time.Duration, t trial) bool {
	if r := &t.path.record; t.loaded && !r.loadRetry.over(now) || !t.loaded && !r.pingRetry.over(now) {
		return false
	}
	m.nextToken += trialPings
	t.askedAt, t.startAt, t.pings.first, t.rateBefore = now, never, m.nextToken, m.gauge.verdict.rate
	m.trial = t
	t.path.Hurry(now)
	t.path.PingNow(now)
	return true
}

// conclude ends the trial, and moves traffic if the path has passed.
func (m *Manager) conclude(now time.Duration) {
	t := m.trial
	m.trial = trial{}
	var move Move
	switch {
	case !t.measuring() || !t.path.Works() || m.active.failed:
	case t.returning && m.mustLeaveFor(t.path):
		move = Move{Cause: Preferred}
	case t.loaded:
		move = t.judgeRate()
	default:
		active := m.gauge.verdict
		active.delay = cmp.Or(active.delay, m.active.roundTrip)
		move = t.judgeCost(t.pings.quality(t.path == m.stream), active)
	}
	switch r := &t.path.record; {
	case move.Cause != "":
		r.pingRetry, r.loadRetry = backoff{}, backoff{}
		m.moveWhenDue(now, t.path, move)
	case t.loaded:
		r.loadRetry.extend(now, minLoadRetry, maxLoadRetry)
		m.gauge = gauge{} // its present sample covers the time that the traffic was shared
	case t.path == m.stream: // whose connection costs several times what the pings do
		r.pingRetry.extend(now, minLoadRetry, maxLoadRetry)
	default:
		r.pingRetry.extend(now, minPingRetry, maxPingRetry)
	}
}

// judgeCost returns the move that a ping trial calls for, if any. The bar for a return is
// lower than that for leaving, and the gap between them keeps a middling path from flapping.
func (t *trial) judgeCost(found, active quality) Move {
	if t.returning {
		doubtful := found.poor() || t.path.record.cause == Loss && found.loss > 0
		if doubtful && found.cost() > active.cost()+costMargin/2 {
			return Move{}
		}
		return Move{Cause: Preferred}
	}
	switch {
	case !active.poor() || costRatio*found.cost()+costMargin > active.cost():
		return Move{}
	case active.mostlyLoss():
		return Move{Cause: Loss, left: active, found: found}
	default:
		return Move{Cause: Delay, left: active, found: found}
	}
}

// judgeRate returns the move that a load trial calls for, if any.
func (t *trial) judgeRate() Move {
	found, active := t.own.rate(), max(t.rateBefore, t.active.rate())
	switch {
	case t.returning && (found > rateRatio*t.path.record.rate || rateRatio*found > active):
		return Move{Cause: Preferred}
	case !t.returning && found > rateRatio*active:
		return Move{Cause: Rate, left: quality{rate: active}, found: quality{rate: found}}
	}
	return Move{}
}
