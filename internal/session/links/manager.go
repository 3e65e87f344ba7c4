// Package links is a client's link manager. It gives the one verdict on each
// path's health, and chooses the path that carries the traffic.
//
// Traffic leaves a path that falls silent, and one that a trial shows to be much
// worse than another in loss, delay or rate. A path that works well is never
// compared with anything, so a standby costs only its keepalives.
//
// The session tells a Manager what it sends and hears, calls Steer, and acts on
// the notices. The Manager never calls back, reads no clock and is not safe for
// concurrent use.
package links

import (
	"cmp"
	"math"
	"slices"
	"time"
)

const (
	// otherRelayDelay is how long the active path must be silent before traffic
	// moves to a different relay, which breaks open connections.
	otherRelayDelay = 2 * time.Second

	never, always time.Duration = math.MaxInt64, math.MinInt64
)

// Config describes a Manager.
type Config struct {
	// Keepalive is the longest that the active path stays quiet.
	Keepalive time.Duration
	// DelayBudget is the queueing delay that the user has chosen to allow, or zero.
	DelayBudget time.Duration
	// Bond says that all working links share the traffic.
	Bond bool
}

// A Notice is something that the session must act on.
type Notice struct {
	Kind NoticeKind
	Path *Path
}

// A NoticeKind says what has happened to a Notice's path.
type NoticeKind uint8

// The kinds of notice.
const (
	// Appeared has gained a link, or a different one.
	Appeared NoticeKind = iota
	// Vanished is no longer present.
	Vanished
	// Failed was active when it stopped answering.
	Failed
	// Moved is the new active path, and LastMove says why.
	Moved
	// Stranded has become active without working, because no other is left.
	Stranded
	// Rebind needs a new source port.
	Rebind
	// Shortened has a shorter keepalive.
	Shortened
)

// A Manager judges a client's paths.
type Manager struct {
	config Config
	// present are the paths that can be used, the most preferred first.
	present []*Path
	// active is never nil. If no path works, it is one that does not.
	active *Path
	// cover shares the traffic while active has failed, in place of a move.
	cover *Path
	// stream is the path over TCP, or nil. It is present only while it is needed, as the least preferred.
	stream *Path
	// joinable is set if the relay keeps several paths at once, which a trial needs.
	joinable bool

	gauge     gauge
	readAt    time.Duration
	trial     trial
	nextToken uint16
	lastMove  Move
	postponed postponed
	notices   []Notice
}

// NewPath returns a path that has no link yet.
func NewPath(now time.Duration, id int) *Path {
	return &Path{ID: id, liveness: newLiveness(now), keepalive: keepalive{longest: DefaultKeepalive, lastSent: now, testedUntil: always}}
}

// NewManager starts with first as the only path. stream is the path over TCP, or nil, and may be first.
func NewManager(c Config, first, stream *Path) *Manager {
	m := &Manager{config: c, present: []*Path{first}, active: first, stream: stream, readAt: always}
	first.present = true
	m.setTimers()
	return m
}

// Paths returns those that are present, the most preferred first. The caller must not change the slice.
func (m *Manager) Paths() []*Path { return m.present }

// Active returns the path that carries the traffic, or would if it worked.
func (m *Manager) Active() *Path { return m.active }

// Answers reports that sealed datagrams cross some path both ways. A handshake is not enough.
func (m *Manager) Answers() bool {
	return slices.ContainsFunc(m.present, func(p *Path) bool { return p.Works() && p.blockedAt == never })
}

// LastMove describes the latest change of the active path.
func (m *Manager) LastMove() Move { return m.lastMove }

// NextNotice takes the oldest unread notice.
func (m *Manager) NextNotice() (Notice, bool) {
	if len(m.notices) == 0 {
		return Notice{}, false
	}
	n := m.notices[0]
	m.notices = slices.Delete(m.notices, 0, 1)
	return n, true
}

func (m *Manager) notify(kind NoticeKind, p *Path) { m.notices = append(m.notices, Notice{kind, p}) }

// SetLinks takes over the list of UDP paths, the most preferred first. Unless
// connected, the first becomes active without a move, if it has not failed.
func (m *Manager) SetLinks(now time.Duration, paths []*Path, connected bool) {
	m.dropPostponed() // It was chosen by the old order and limits.
	slices.SortStableFunc(paths, func(a, b *Path) int { return cmp.Compare(a.Limit, b.Limit) })
	if m.stream != nil && m.stream.present {
		paths = append(paths, m.stream)
	}
	for _, p := range m.present {
		if !slices.Contains(paths, p) {
			if m.remove(p); p.record.cause.measured() {
				p.record = record{} // the link may come back on another network
			}
		}
	}
	for _, p := range paths {
		if !p.present {
			p.blockedAt = now + blockedAfter
			m.add(now, p)
		}
	}
	if m.present = paths; !connected && len(paths) > 0 && !paths[0].failed {
		m.active = paths[0]
	}
	m.setTimers()
}

func (m *Manager) add(now time.Duration, p *Path) {
	p.appear(now)
	m.notify(Appeared, p)
}

func (m *Manager) remove(p *Path) {
	if p.vanish(); p == m.trial.path {
		m.trial = trial{}
	}
	m.notify(Vanished, p)
}

// NetworkChanged forgets what was learned of a present path's network.
func (m *Manager) NetworkChanged(now time.Duration, p *Path) {
	m.dropPostponed()
	p.keepalive.halvings, p.record = 0, record{}
	if p.Probe(now); p == m.active {
		m.gauge = gauge{}
	}
	if p == m.active || p == m.trial.path {
		m.trial = trial{}
	}
	if m.stream != nil {
		m.stream.record = record{}
	}
	m.notify(Appeared, p)
}

// Associated notes a new association. What failed before was then the relay, and no path.
func (m *Manager) Associated(joinable bool) {
	m.joinable, m.gauge, m.trial, m.postponed = joinable, gauge{}, trial{}, postponed{}
	for _, p := range m.present {
		p.record = record{}
	}
}

// setTimers follows any change in the paths' roles.
func (m *Manager) setTimers() {
	for _, p := range m.present {
		// A path that is not active keeps to the default keepalive, and so to 1 MB a day.
		p.pingInterval, p.keepalive.longest = pingInterval, max(m.config.Keepalive, DefaultKeepalive)
	}
	if m.active.keepalive.longest = m.config.Keepalive; len(m.present) > 1 {
		m.active.pingInterval = failoverPingInterval
	}
}

// Steer brings every verdict, and the choice of the active path, up to date.
func (m *Manager) Steer(now time.Duration) {
	for _, p := range m.present {
		if p.record.lapse(now); p.watch(now) && p == m.active {
			m.notify(Failed, p)
		}
	}
	if m.active.failed {
		m.failOver(now)
	} else {
		m.cover = nil
	}
	m.judge(now)
	m.steerStream(now)
	for _, p := range m.present {
		if p.takeRebind(now) {
			m.notify(Rebind, p)
		}
	}
}

// Deadline is when to call Steer next if nothing happens first.
func (m *Manager) Deadline() time.Duration {
	deadline := m.trial.endsAt()
	if m.postponed.to != nil {
		deadline = min(deadline, m.lastMove.At+moveSpacing)
	}
	if m.stream != nil && !m.stream.present {
		deadline = min(deadline, m.allBlockedAt())
	}
	for _, p := range m.present {
		deadline = min(deadline, p.deadline())
	}
	return deadline
}

func (m *Manager) steerStream(now time.Duration) {
	s := m.stream
	if s == nil {
		return
	}
	switch needed := s == m.active || s == m.trial.path || s == m.postponed.to || now >= m.allBlockedAt(); {
	case needed == s.present:
		return
	case needed:
		m.present = append(m.present, s)
		m.add(now, s)
	default:
		m.present = m.present[:len(m.present)-1]
		m.remove(s)
	}
	m.setTimers()
}

// allBlockedAt is when the last of the UDP paths counts as blocked.
func (m *Manager) allBlockedAt() time.Duration {
	at := always
	for _, p := range m.present {
		if p != m.stream {
			at = max(at, p.blockedAt)
		}
	}
	return at
}

// Blocked reports a UDP path that TCP should replace.
func (m *Manager) Blocked(now time.Duration, p *Path) bool {
	return m.stream != nil && p != m.stream && now >= p.blockedAt
}
