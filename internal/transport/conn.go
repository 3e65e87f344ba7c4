// Package transport is the Sprout protocol in both directions at once, over
// plaintext datagrams that the caller seals and carries.
//
// A Conn is the tunnel's end, and has a Path for each way to the peer. A packet
// waits only in the fair queue, and its path is chosen as it leaves. If it could
// need repair, it then gets a number and a copy is kept.
//
// The protocol survives loss, reordering and stale feedback, and relies on the
// caller to discard forged, duplicated and long overtaken datagrams. An
// idle Path sends nothing and has no deadline. A Conn and its paths read no
// clock and are not safe for concurrent use.
package transport

import (
	"time"

	"sprouttunnel/fairq"
	"sprouttunnel/internal/congestion"
	"sprouttunnel/internal/memory"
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

	// joinTime covers the handshake and first reports of a path with a round trip of half a second.
	joinTime = 2 * time.Second

	never = congestion.Never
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
	// These are the profile's ReportShare and MinReportInterval.
	reportShare       float64
	minReportInterval time.Duration
	repair            bool

	queue *fairq.Queue
	paths []*Path
	survey
	// expectedUntil is when to stop waiting for a path that is joining the bond.
	expectedUntil time.Duration

	kept        sendBuffer
	resequencer resequencer
	acks        ackFilter

	// activeAt is when a packet was last queued or a datagram arrived.
	activeAt time.Duration
	drops    dropCounts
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
	account := memory.NewAccount((*memory.Budget)(config.Budget), maxRepairMemory)
	return &Conn{
		settings: config.Settings, scheme: scheme, repair: config.Repair,
		reportShare: params.ReportShare, minReportInterval: params.MinReportInterval,
		queue: fairq.New(config.Budget), activeAt: now, expectedUntil: now,
		kept:        sendBuffer{memory: account},
		resequencer: resequencer{memory: account, markAt: now, receiptsUntil: now},
	}, nil
}

// SetRepair changes Config.Repair, for a Conn that is older than its handshake.
func (c *Conn) SetRepair(on bool) { c.repair = on }

// ExpectPath says that a further path is connecting, and will be Bonded.
func (c *Conn) ExpectPath() { c.expectedUntil = c.activeAt + joinTime }

// Enqueue copies an IP packet into the queue.
func (c *Conn) Enqueue(now time.Duration, packet []byte) {
	if wire.PacketLength(packet) != len(packet) {
		c.drops.invalid++
		return
	}
	if c.activeAt = now; c.bonded(now) {
		c.acks.sent(now, packet)
	}
	c.queue.Enqueue(now, packet)
}

// Close closes the paths, drops what is queued and returns its memory.
func (c *Conn) Close() {
	for len(c.paths) > 0 {
		c.paths[0].Close()
	}
	c.queue.Flush()
	c.kept.settle(wire.Range{From: c.kept.floor, To: c.kept.end()})
	c.discardHeld()
}
