package links

import "time"

// A Limit is how little a link's data plan lets it be used.
type Limit uint8

// The limits, from the least strict.
const (
	Unlimited Limit = iota
	// Spared is for calls and failover, so it is never taken for its rate.
	Spared
	// CallsOnly has reached its cap. Transfers stop on it, so it is taken only when no other works.
	CallsOnly
)

// A Path is all that is known of the health of one way to the relay. It knows nothing of other paths.
type Path struct {
	// ID and Name are the session's.
	ID   int
	Name string
	// Keyed is set by the session while both ends have the path's keys.
	Keyed bool
	// Limit is set by the session before SetLinks.
	Limit Limit

	liveness
	keepalive keepalive
	record    record
	present   bool
}

// Rename gives the path to a different link, against which nothing counts yet.
func (p *Path) Rename(name string) { p.Name, p.record = name, record{} }

// Works reports that the path could carry traffic now.
func (p *Path) Works() bool { return p.Keyed && !p.failed }

// Present reports that the path has a link or, for TCP, that it is needed.
func (p *Path) Present() bool { return p.present }

// Keepalive is the longest that the path now stays quiet.
func (p *Path) Keepalive() time.Duration { return p.keepalive.interval() }

// KeepaliveShortened reports that the network has forced that below the setting.
func (p *Path) KeepaliveShortened() bool { return p.keepalive.interval() < p.keepalive.longest }

// Sent notes any datagram.
func (p *Path) Sent(now time.Duration) { p.keepalive.sent(now) }

// NextPing is when to ping the relay, trials aside.
func (p *Path) NextPing() time.Duration { return min(p.pingAt, p.keepalive.dueAt()) }

// Probe makes a ping due, perhaps from a new source port.
func (p *Path) Probe(now time.Duration) {
	p.keepalive.discardPause(now)
	p.PingNow(now)
}

// JustKeptAlive reports that an idle path has just sent its keepalive.
func (p *Path) JustKeptAlive(now time.Duration) bool {
	return now < p.keepalive.testedUntil && now >= p.hurryUntil
}

// An Arrival is a kind of sealed datagram from the relay.
type Arrival uint8

// The kinds of arrival.
const (
	// Data is likely to be followed by more, so pings check on any silence after it.
	Data Arrival = iota
	// Periodic is data after which silence is to be expected.
	Periodic
	// Pong shows that the relay hears the client.
	Pong
)

// Heard notes an authentic sealed datagram.
func (p *Path) Heard(now time.Duration, a Arrival) {
	if a == Data {
		p.flowingUntil = now + p.pingInterval
	}
	if p.heard(now, a == Pong); p.unansweredSince == never {
		p.blockedAt = never
	}
}

func (p *Path) appear(now time.Duration) {
	p.present, p.silent = true, false
	p.keepalive.halvings = 0
	p.Probe(now)
}

func (p *Path) vanish() {
	p.StopWaiting()
	p.present, p.failed, p.silent, p.answeringSince = false, true, true, never
}
