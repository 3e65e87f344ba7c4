// Package transport is the Sprout protocol in both directions at once, over
// plaintext datagrams that the caller seals and carries.
//
// A packet waits only in the fair queue; it is numbered and stamped as it
// leaves. The protocol survives loss, reordering and stale feedback, and relies
// on the caller to discard forged, duplicated and long overtaken datagrams. An
// idle Conn sends nothing and has no deadline. A Conn reads no clock and is not
// safe for concurrent use.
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
	// Overhead is the bytes around a plaintext on the link.
	Overhead int
	// Budget, if set, is queue memory shared with other Conns.
	Budget *fairq.Budget
}

// A Conn is one end of the protocol.
type Conn struct {
	settings congestion.Settings
	scheme   congestion.Scheme
	// Reports take reportShare of the slower direction, and are minReportInterval apart or more.
	reportShare       float64
	minReportInterval time.Duration
	overhead          int

	queue *fairq.Queue
	out   sender
	in    receiver
	mtu   prober

	// path and peerPath are the path numbers in this end's headers and the peer's.
	// seenPath is the last of this end's that the peer has reported on.
	path, peerPath, seenPath uint8
	ignored                  reportRun
	// activeAt is when a packet was last queued or a datagram arrived.
	activeAt time.Duration
	// polledAt is the latest time that Poll has seen.
	polledAt time.Duration
	counts   counts
}

// New returns a Conn, or an error if the settings are invalid.
func New(config Config, now time.Duration) (*Conn, error) {
	if err := config.Settings.Validate(); err != nil {
		return nil, err
	}
	scheme, err := congestion.Lookup(config.Settings.Controller)
	if err != nil {
		return nil, err
	}
	params := config.Settings.SproutParams()
	c := &Conn{
		settings: config.Settings, scheme: scheme, overhead: config.Overhead,
		reportShare: params.ReportShare, minReportInterval: params.MinReportInterval,
		queue: fairq.New(config.Budget), polledAt: now, activeAt: now,
	}
	c.out.dataAt = now - paperLinger
	c.forgetPath(now)
	return c, nil
}

// Enqueue copies an IP packet into the queue.
func (c *Conn) Enqueue(now time.Duration, packet []byte) {
	if wire.PacketLength(packet) != len(packet) {
		c.counts.invalid++
		return
	}
	c.activeAt = now
	c.queue.Enqueue(now, packet)
}

// ResetPath forgets the rate, delay and MTU of both directions, and has the
// peer do the same. Byte counts and queues remain.
func (c *Conn) ResetPath(now time.Duration, overhead int) {
	c.overhead = overhead
	c.path = c.nextPath()
	c.forgetPath(now)
}

func (c *Conn) forgetPath(now time.Duration) {
	c.out.startPath(now, c.scheme.Sender(c.settings, now))
	c.in.startPath(c.scheme.Receiver(c.settings, now))
	c.mtu = newProber(c.overhead)
	c.limitQueue()
}

func (c *Conn) limitQueue() {
	status := c.out.controller.Status()
	c.queue.SetLink(status.Rate, int(min(status.QueueLimit, 1<<30)))
}

// AwaitingReply reports whether packets were sent that the peer has yet to
// report on. It does so within 100 ms of their arrival.
func (c *Conn) AwaitingReply() bool { return c.out.awaited > c.out.settled }

// Close drops what is queued and returns its memory.
func (c *Conn) Close() { c.queue.Flush() }
