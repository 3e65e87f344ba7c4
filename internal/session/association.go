package session

import (
	"slices"
	"time"

	"sprouttunnel/fairq"
	"sprouttunnel/internal/congestion"
	"sprouttunnel/internal/transport"
)

// An end is what a client and each of a relay's lanes have in common: one
// association at a time, and what is known of those before.
type end struct {
	random  *entropy
	lane    Lane
	service Service

	association uint64          // names the transport at both ends; zero before they agree
	tunnel      *transport.Conn // nil on other lanes, and at a relay whose client is away
	// multipath is set if both ends offered repair and several paths.
	multipath bool
	// callLane is set if both offered that, and laneRole is this end's part in it.
	callLane bool
	laneRole transport.LaneRole
	// paths are all that have been used. They last as long as the session.
	paths []*path
	// lead is the active path.
	lead   *path
	plan   plan
	closed bool

	events []Event
	stats  Stats
}

// openTransport replaces the transport with a new one, whose only path is first.
func (e *end) openTransport(now time.Duration, first *path, settings congestion.Settings, budget *fairq.Budget) error {
	var tunnel *transport.Conn
	if e.lane == LaneTunnel {
		var err error
		if tunnel, err = transport.New(transport.Config{Settings: settings, Budget: budget}, now); err != nil {
			return err
		}
		e.stats.Settings = settings
	}
	e.closeTransport()
	e.tunnel = tunnel
	e.startPlan(first)
	e.open(now, first)
	return nil
}

// closeTransport ends the association, and drops its keys.
func (e *end) closeTransport() {
	if e.tunnel != nil {
		e.tunnel.Close()
		last := e.snapshot(e.stats.LastHeard).Transport
		e.stats.Transport = transport.Stats{Drops: last.Drops, Repair: last.Repair}
	}
	for _, p := range e.paths {
		if p.conn != nil && p.share == nil {
			p.conn.Close()
		}
		p.conn, p.share, p.keys, p.pong = nil, nil, keyring{}, pong{}
	}
	e.tunnel, e.association, e.multipath, e.callLane = nil, 0, false, false
}

// associated notes that both ends have agreed on a new transport, by way of first.
func (e *end) associated(association uint64, features uint64, first *path) {
	e.association, e.stats.State, e.callLane = association, Connected, features&featureCallLane != 0
	if e.multipath = features&featureMultipath != 0; e.tunnel != nil {
		e.tunnel.SetRepair(e.multipath)
		e.tunnel.SetDeferReports(features&featurePeriodic != 0)
	}
	e.startPlan(first)
	e.stats.Associations++
	e.emit(first, Event{Kind: EventConnected})
}

func (e *end) startPlan(first *path) {
	var p plan
	p.states[first.id] = PathActive
	e.adopt(p)
}

// adopt makes this end send as a plan says.
func (e *end) adopt(next plan) {
	if e.plan = next; e.tunnel != nil && slices.Contains(next.states[:], pathJoining) {
		e.tunnel.ExpectPath()
	}
	for _, p := range e.paths {
		if next.states[p.id] == PathActive {
			e.lead = p
		}
		if p.share != nil {
			p.share.SetUse(next.states[p.id].use())
		}
	}
}

// open joins a path to the transport.
func (e *end) open(now time.Duration, p *path) {
	p.overhead = p.addrs.overhead()
	if e.tunnel == nil {
		p.conn = e.service.Open(now, e.lane, p.overhead)
		return
	}
	p.share = e.tunnel.AddPath(now, p.overhead)
	p.share.SetUse(e.plan.states[p.id].use())
	p.conn = p.share
}

// receiveData returns false if the association cannot go on.
func (e *end) receiveData(now time.Duration, p *path, plaintext []byte, deliver func([]byte), drops *Drops) bool {
	if len(plaintext) == 0 {
		return true
	}
	if p.share != nil {
		p.share.SetReliable(p.addrs.Stream) // before any report of loss
		if e.callLane && !p.addrs.Stream {
			p.share.SetLaneRole(e.laneRole)
		}
	}
	err := p.conn.Receive(now, plaintext, deliver)
	switch {
	case p.share == nil && err != nil: // a tunnel's transport counts its own
		drops.Malformed++
	case p.share != nil && p.share.Desynchronized():
		e.emit(p, Event{Kind: EventDesynchronized})
		return false
	}
	return true
}

// moveTo sends to addrs from now on. A new port alone is the same link behind a
// NAT that rebound, so only a new IP address resets the estimates.
func (e *end) moveTo(now time.Duration, p *path, addrs AddrPair) {
	old := p.addrs
	p.addrs = addrs
	if addrs.Remote.Addr() != old.Remote.Addr() {
		p.reset(now)
	}
	if addrs.Remote != old.Remote {
		e.stats.Roams++
		e.emit(p, Event{Kind: EventRoamed})
	}
}

// install makes a confirmed handshake's keys the ones that seal.
func (e *end) install(now time.Duration, p *path, k *key) {
	stats := &e.stats
	p.keys.add(k)
	stats.Handshakes++
	k.serial, k.installed = stats.Handshakes, now
	stats.LastHandshake, stats.Cipher = now, k.cipher.String()
}

// dropExpiredKeys reports whether it dropped any, and whether those were the
// association's last.
func (e *end) dropExpiredKeys(now time.Duration) (dropped, last bool) {
	for _, p := range e.paths {
		dropped = p.keys.expire(now) || dropped
	}
	if !dropped || slices.ContainsFunc(e.paths, (*path).hasKeys) {
		return dropped, false
	}
	e.emit(e.lead, Event{Kind: EventExpired})
	return true, true
}

// Flows implements Session.
func (e *end) Flows(now time.Duration, n int) []fairq.FlowStats {
	if e.tunnel == nil {
		return nil
	}
	return e.tunnel.Flows(now, n)
}
