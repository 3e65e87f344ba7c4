// Package transport is the Sprout protocol in both directions at once, over
// plaintext datagrams that the caller seals and carries.
//
// A Conn is the tunnel's end, and has a Path for each way to the peer.
// A packet waits only in the fair queue; it is numbered and stamped as it
// leaves. The protocol survives loss, reordering and stale feedback, and relies
// on the caller to discard forged, duplicated and long overtaken datagrams. An
// idle Path sends nothing and has no deadline. A Conn and its paths read no
// clock and are not safe for concurrent use.
package transport

import (
	"time"

	"sprouttunnel/fairq"
	"sprouttunnel/internal/congestion"
	"sprouttunnel/internal/wire"
)

const (
	// MTU is the largest inner packet that fits a 1500-byte IPv6 datagram.
	MTU = 1420
	// MaxPlaintext is what a 1500-byte IPv4 datagram holds.
	MaxPlaintext = congestion.PacketBytes - countedOverhead
	// countedOverhead is what byte counts add to each plaintext: the seal, UDP
	// and IPv4. It is fixed because NAT64 shows the two ends different families.
	countedOverhead = 52
)

// Config describes a Conn.
type Config struct {
	Settings congestion.Settings
	// Budget, if set, is memory shared with other Conns.
	Budget *fairq.Budget
	// Repair says that the peer offered repair and multipath.
	Repair bool
}

// A Conn is one end of the tunnel: what its paths share.
type Conn struct {
	settings congestion.Settings
	scheme   congestion.Scheme
	// Reports take reportShare of the slower direction, and are minReportInterval apart or more.
	reportShare       float64
	minReportInterval time.Duration
	repair            bool

	queue *fairq.Queue
	paths []*Path

	// enqueuedAt is when a packet was last queued.
	enqueuedAt time.Duration
	drops      dropCounts
}

// New returns a Conn with no path, or an error if the settings are invalid.
func New(config Config, now time.Duration) (*Conn, error) {
	if err := config.Settings.Validate(); err != nil {
		return nil, err
	}
	scheme, err := congestion.Lookup(config.Settings.Controller)
	if err != nil {
		return nil, err
	}
	params := config.Settings.SproutParams()
	return &Conn{
		settings: config.Settings, scheme: scheme, repair: config.Repair,
		reportShare: params.ReportShare, minReportInterval: params.MinReportInterval,
		queue: fairq.New(config.Budget), enqueuedAt: now,
	}, nil
}

// SetRepair changes Config.Repair, for a Conn that is older than its handshake.
func (c *Conn) SetRepair(on bool) { c.repair = on }

// Enqueue copies an IP packet into the queue.
func (c *Conn) Enqueue(now time.Duration, packet []byte) {
	if wire.PacketLength(packet) != len(packet) {
		c.drops.invalid++
		return
	}
	c.enqueuedAt = now
	c.queue.Enqueue(now, packet)
}

// limitQueue sizes the queue for the paths that drain it.
func (c *Conn) limitQueue() {
	var rate float64
	var limit int64
	for _, p := range c.paths {
		if p.use.carriesAll() {
			status := p.out.controller.Status()
			rate, limit = rate+status.Rate, limit+min(status.QueueLimit, 1<<30)
		}
	}
	c.queue.SetLink(rate, int(min(limit, 1<<30)))
}

// Close closes the paths, drops what is queued and returns its memory.
func (c *Conn) Close() {
	for len(c.paths) > 0 {
		c.paths[0].Close()
	}
	c.queue.Flush()
}
