package links

import "time"

// moveSpacing is the least time after any move before one that leaves a working path.
const moveSpacing = time.Minute

// A postponed move has passed its trial too soon after the last move. Until it
// is due, its path shares the traffic, so the wait costs the user nothing.
type postponed struct {
	// to is nil when there is none.
	to   *Path
	move Move
}

func (m *Manager) settled(now time.Duration) bool {
	return m.lastMove.Cause == "" || now >= m.lastMove.At+moveSpacing
}

// mayReturn reports that a return to p need not wait. Within moveSpacing, that is so
// only if p was just plugged in, or traffic would otherwise stay on TCP or on limited data.
func (m *Manager) mayReturn(now time.Duration, p *Path) bool {
	return m.settled(now) || !p.record.unsteady() || m.active == m.stream || m.active.Limit > p.Limit
}

// moveWhenDue makes a move that a trial calls for, or postpones it.
func (m *Manager) moveWhenDue(now time.Duration, to *Path, move Move) {
	if m.settled(now) || move.Cause == Preferred && m.mayReturn(now, to) {
		m.move(now, to, move)
	} else {
		m.postponed = postponed{to, move}
	}
}

// followPostponed makes the postponed move once it is due, or drops it if its path has failed.
func (m *Manager) followPostponed(now time.Duration) {
	switch to := m.postponed.to; {
	case !to.Works():
		to.record.blame(now, Silent, 0)
		m.dropPostponed()
	case m.settled(now):
		m.move(now, to, m.postponed.move)
	}
}

func (m *Manager) dropPostponed() {
	if m.postponed.to != nil {
		m.postponed, m.gauge = postponed{}, gauge{} // The gauge saw only a share of the traffic.
	}
}
