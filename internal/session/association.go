package session

import (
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
	path        *path
	closed      bool

	events []Event
	stats  Stats
}

// openTransport replaces the transport with a new one.
func (e *end) openTransport(now time.Duration, settings congestion.Settings, budget *fairq.Budget) error {
	p := e.path
	overhead := p.addrs.overhead()
	if e.lane != LaneTunnel {
		e.closeTransport()
		p.conn, p.overhead = e.service.Open(now, e.lane, overhead), overhead
		return nil
	}
	tunnel, err := transport.New(transport.Config{Settings: settings, Budget: budget}, now)
	if err != nil {
		return err
	}
	e.closeTransport()
	p.conn, e.tunnel, p.overhead, e.stats.Settings = tunnel.AddPath(now, overhead), tunnel, overhead, settings
	return nil
}

// tunnelPath returns nil unless the path carries the tunnel.
func (p *path) tunnelPath() *transport.Path {
	tunnel, _ := p.conn.(*transport.Path)
	return tunnel
}

// closeTransport ends the association, and drops its keys.
func (e *end) closeTransport() {
	p := e.path
	if p.conn != nil {
		p.conn.Close()
	}
	if e.tunnel != nil {
		e.tunnel.Close()
		e.stats.Transport.Drops = sumDrops(e.stats.Transport.Drops, p.tunnelPath().Stats(e.stats.LastHeard).Drops)
	}
	p.conn, p.keys, p.pong = nil, keyring{}, pong{}
	e.tunnel, e.association = nil, 0
}

// associated notes that both ends have agreed on a new transport.
func (e *end) associated(association uint64, p *path) {
	e.association, e.stats.State = association, Connected
	e.stats.Associations++
	p.emit(Event{Kind: EventConnected})
}

// Flows implements Session.
func (e *end) Flows(now time.Duration, n int) []fairq.FlowStats {
	if e.tunnel == nil {
		return nil
	}
	return e.tunnel.Flows(now, n)
}
