package links

import "time"

// Echoed takes the token of a pong that arrived on p.
func (m *Manager) Echoed(now time.Duration, p *Path, token []byte) {
	if p == m.trial.path {
		m.trial.pings.answer(now, token)
	}
}

// LostMapping notes a sign that a NAT or a firewall had forgotten p.
func (m *Manager) LostMapping(now time.Duration, p *Path) {
	if p.keepalive.lostMapping(now) {
		m.notify(Shortened, p)
	}
}

// Established notes that p has taken a handshake's keys. continues says that the association is the same.
func (m *Manager) Established(now time.Duration, p *Path, continues bool) {
	if continues && p.failed && m.Blocked(now, p) {
		p.waitingSince = never
	} else {
		p.heard(now, true)
	}
	// The relay uses the keys only once it has seen them used.
	p.PingNow(now)
}

// Offered notes a response on p whose keys could be used only in place of the
// active path's, and reports whether they should be. sameRelay says that open
// connections would survive. If not, only silence is worth the move.
func (m *Manager) Offered(now time.Duration, p *Path, sameRelay bool) bool {
	p.heard(now, true)
	a := m.active
	switch {
	case a.failed && (sameRelay || a.silent || a.silentSince() <= now-otherRelayDelay):
		return true
	case p == m.stream && m.Blocked(now, a):
		// A relay that has never used our keys holds no connections of ours.
		return sameRelay || !a.Keyed || a.blockedAt-blockedAfter <= now-otherRelayDelay
	case sameRelay && m.WantsBack(now, p) && m.mayReturn(now, p):
		// The path has no keys for a trial, so its handshakes must be answered for as long.
		p.Hurry(now)
		return p.answeringSince <= now-pingTrialTime
	case !a.failed:
		p.Relax()
	}
	return false
}

// WaitedFor returns until when packets wait for p, and until when they take TCP for want of it.
func (m *Manager) WaitedFor(p *Path) (urgentUntil, wantedUntil time.Duration) {
	if m.active == m.stream && !m.active.failed {
		return p.hurryUntil, m.active.hurryUntil
	}
	return p.hurryUntil, always
}
