// Package transport is the Sprout protocol in both directions at once, over
// plaintext datagrams that the caller seals and carries.
//
// A Conn is the tunnel's end, and has a Path for each way to the peer. A packet
// waits only in the fair queue, and its path is chosen as it leaves. If it could
// need repair, it then gets a number and a copy is kept.
//
// The Conn drives the parts of its paths, and they never call back: a sender, a
// receiver and a reporter for feedback, an MTU search, and repair. One scheduler
// chooses among the paths.
//
// The protocol survives loss, reordering and stale feedback, and relies on the
// caller to discard forged, duplicated and long overtaken datagrams. An
// idle Path sends nothing and has no deadline. A Conn and its paths read no
// clock and are not safe for concurrent use.
package transport

import (
	"slices"
	"time"

	"sprouttunnel/fairq"
	"sprouttunnel/internal/congestion"
	"sprouttunnel/internal/congestion/loss"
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
	// deferReports is set if the peer knows frames of wire.KindPeriodic.
	deferReports bool

	queue       *fairq.Queue
	scheduler   scheduler
	unacked     retransmitBuffer
	resequencer resequencer
	acks        ackFilter
	drops       dropCounts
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
	account := memory.NewAccount((*memory.Budget)(config.Budget), maxRepairMemory)
	c := &Conn{
		settings: config.Settings, scheme: scheme, queue: fairq.New(config.Budget),
		unacked:     retransmitBuffer{memory: account},
		resequencer: resequencer{memory: account, markAt: now, sackUntil: now},
	}
	c.scheduler = scheduler{queue: c.queue, unacked: &c.unacked, survey: survey{repair: config.Repair, activeAt: now, joiningUntil: now}}
	return c, nil
}

// SetRepair changes Config.Repair, for a Conn that is older than its handshake.
func (c *Conn) SetRepair(on bool) { c.scheduler.repair = on }

// SetDeferReports says whether the peer lets the report of periodic traffic wait for a packet to ride with.
func (c *Conn) SetDeferReports(on bool) { c.deferReports = on }

// ExpectPath says that a further path is connecting, and will be Bonded.
func (c *Conn) ExpectPath() { c.scheduler.joiningUntil = c.scheduler.activeAt + joinTime }

// Enqueue copies an IP packet into the queue.
func (c *Conn) Enqueue(now time.Duration, packet []byte) {
	if wire.PacketLength(packet) != len(packet) {
		c.drops.invalid++
		return
	}
	if c.scheduler.activeAt = now; c.scheduler.bonded(now) {
		c.acks.sent(now, packet)
	}
	c.queue.Enqueue(now, packet)
}

// AddPath returns a new Preferred path. overhead is the bytes around a
// plaintext on its link.
func (c *Conn) AddPath(now time.Duration, overhead int) *Path {
	params := c.settings.SproutParams()
	p := &Path{
		conn: c, polledAt: now, activeAt: now,
		out:     sender{dataAt: now - paperLinger, paper: c.scheme.Reporting == congestion.ReportEachTick},
		reports: reporter{mode: c.scheme.Reporting, share: params.ReportShare, minInterval: params.MinReportInterval},
		role:    role{use: Preferred, acksUntil: now},
	}
	c.scheduler.paths = append(c.scheduler.paths, p)
	c.startEpoch(p, now, overhead)
	return p
}

// startEpoch forgets all that p has measured.
func (c *Conn) startEpoch(p *Path, now time.Duration, overhead int) {
	p.out.startEpoch(now, c.scheme.Sender(c.settings, now))
	p.in.startEpoch(c.scheme.Receiver(c.settings, now))
	p.lane.startEpoch(now)
	p.splitter.lane = false
	p.mtu, p.losses = newMTUSearch(overhead), loss.NewJudge(now)
	p.reports.dueAt, p.role.readyAt, p.role.stalledUntil = never, now, now
	c.scheduler.update()
}

func (c *Conn) setUse(p *Path, use Use) {
	r := &p.role
	if use == r.use {
		return
	}
	if use == Standby || (r.use.carriesAll() && !use.carriesAll()) {
		c.abandonSplit(p)
		p.repair.loseAll(&c.unacked)
		r.callCopies.Clear()
		r.testCopies.Clear()
	}
	r.use, p.activeAt = use, max(p.activeAt, p.polledAt)
	c.scheduler.update()
}

func (c *Conn) removePath(p *Path) {
	c.scheduler.paths = slices.DeleteFunc(c.scheduler.paths, func(other *Path) bool { return other == p })
	c.setUse(p, Standby)
}

// abandonSplit gives up the packet that p has sent only part of, if there is one.
func (c *Conn) abandonSplit(p *Path) {
	switch s := &p.splitter; {
	case s.pending() == 0:
	case s.number == unnumbered:
		c.drops.incomplete++
	default:
		c.unacked.lose(s.number)
	}
	p.splitter.abandon()
}

func (c *Conn) discardHeld() {
	c.resequencer.giveUp(c.resequencer.end, func([]byte) { c.drops.expired++ })
}

// Close closes the paths, drops what is queued and returns its memory.
func (c *Conn) Close() {
	for len(c.scheduler.paths) > 0 {
		c.removePath(c.scheduler.paths[0])
	}
	c.queue.Flush()
	c.unacked.settle(wire.Range{From: c.unacked.first, To: c.unacked.end()})
	c.discardHeld()
}
