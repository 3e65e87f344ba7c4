package links

import (
	"cmp"
	"slices"
	"time"
)

// failOver gives the traffic of a failed active path to the first that works.
func (m *Manager) failOver(now time.Duration) {
	for _, p := range m.present {
		// TCP may be there only for a trial, and shares any stall of its link.
		if !p.Works() || p == m.stream && now < m.allBlockedAt() {
			continue
		}
		if !m.shouldCover(p) {
			m.Activate(now, p)
		} else if p != m.cover {
			m.cover = p
			p.expectAnswer(now)
		}
		return
	}
	m.cover = nil
	if !m.active.present && len(m.present) > 0 {
		m.notify(Stranded, m.present[0])
		m.Activate(now, m.present[0])
	}
}

// shouldCover reports that p should carry the traffic only until the active path answers again.
// Links that have lately stalled will do so again, and moving each time would flap between them.
func (m *Manager) shouldCover(p *Path) bool {
	canShare := m.joinable && p != m.stream && m.active != m.stream
	return canShare && !m.active.silent && (m.active.record.unsteady() || p.record.unsteady())
}

// Sharing returns the path that must share the active one's traffic, or nil:
// through a stall, until a postponed move, or for a load trial.
func (m *Manager) Sharing() *Path { return cmp.Or(m.cover, m.postponed.to, m.loaded()) }

// Carrying returns the cover if there is one, or else the active path.
func (m *Manager) Carrying() *Path { return cmp.Or(m.cover, m.active) }

// Activate makes p the active path, as the session must when only p reaches the relay's association.
func (m *Manager) Activate(now time.Duration, p *Path) {
	switch {
	case p == m.active:
	case !m.active.present:
		m.move(now, p, Move{Cause: Gone})
	case !m.active.failed && m.Outranks(p):
		m.move(now, p, Move{Cause: Preferred})
	default:
		m.move(now, p, Move{Cause: Silent})
	}
}

func (m *Manager) move(now time.Duration, to *Path, move Move) {
	if move.Cause != Preferred {
		m.active.record.blame(now, move.Cause, move.left.rate)
	}
	if move.Cause.measured() {
		// Preferred paths that were passed over must not draw the traffic straight back.
		for _, p := range m.present[:slices.Index(m.present, to)] {
			if p != m.active && p.Works() {
				p.record.blame(now, move.Cause, move.left.rate)
			}
		}
	}
	move.spares = m.active.Limit > to.Limit
	move.At, move.From, move.To, move.toStream = now, m.active.Name, to.Name, to == m.stream
	m.active, m.lastMove, m.cover, m.gauge, m.trial = to, move, nil, gauge{}, trial{}
	m.postponed = postponed{}
	m.setTimers()
	to.expectAnswer(now)
	m.notify(Moved, to)
}

// Outranks reports that p is preferred to the active path.
func (m *Manager) Outranks(p *Path) bool {
	return slices.Index(m.present, p) < slices.Index(m.present, m.active)
}

// WantsBack reports that traffic should return to p once that has shown that it works.
func (m *Manager) WantsBack(now time.Duration, p *Path) bool {
	return m.Outranks(p) && (p.record.excused() || m.mustLeaveFor(p) || p.record.avoidance.over(now) && m.settled(now))
}

// mustLeaveFor reports that the active path's limit counts for more than p's quality.
func (m *Manager) mustLeaveFor(p *Path) bool {
	return m.active.Limit > p.Limit && (m.active.Limit == CallsOnly || m.config.Bond)
}
