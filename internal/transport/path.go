package transport

import (
	"time"

	"sprouttunnel/internal/congestion"
	"sprouttunnel/internal/congestion/loss"
	"sprouttunnel/internal/packet"
)

// A Use says what this end sends on a path.
type Use uint8

// The uses.
const (
	// Standby takes no packets. It receives, and answers with reports.
	Standby Use = iota
	// Preferred carries everything.
	Preferred
	// RealTime carries a copy of real-time flows.
	RealTime
	// Bonded shares everything with the Preferred and the other Bonded paths.
	Bonded
)

func (u Use) carriesAll() bool { return u == Preferred || u == Bonded }

// A Path is one way to the peer, with its own byte counts, window, forecast,
// baseline and MTU. The peer has a Path that is its other end.
//
// Its parts know nothing of the Conn or of other paths. The Conn drives them,
// and a Path's methods only pass the caller's requests on to it.
type Path struct {
	conn *Conn

	out     sender
	in      receiver
	reports reporter
	rhythm  rhythm
	losses  loss.Judge

	mtu      mtuSearch
	splitter splitter
	repair   pathRepair
	role     role
	lane     pathLane

	sendBacklog, receiveBacklog backlogClock

	reliable bool
	// activeAt is when a datagram last arrived or the use changed.
	activeAt time.Duration
	// polledAt is the latest time that Poll has seen.
	polledAt time.Duration
}

// Poll writes the plaintext of one datagram to buf, which must hold
// MaxPlaintext bytes, and returns its size, or zero if nothing may leave now.
// After any Enqueue or Receive, and at the Deadline of any path, poll all the
// paths until none has more.
func (p *Path) Poll(now time.Duration, buf []byte) int { return p.conn.poll(p, now, buf) }

// Deadline returns when to call Poll next, or congestion.Never. It is valid
// once Poll has returned zero.
func (p *Path) Deadline() time.Duration { return p.conn.deadline(p) }

// Receive takes the plaintext of an authentic datagram, which it may edit, and
// calls deliver with each IP packet. A packet is valid only during that call,
// and may be one that was held for its order. Frames before a malformed one still count.
func (p *Path) Receive(arrived time.Duration, plaintext []byte, deliver func(packet []byte)) error {
	return p.conn.receive(p, arrived, plaintext, deliver)
}

// PollLane is Poll for the call lane, and also returns the datagram's marking. Call it whenever Poll returns zero.
func (p *Path) PollLane(now time.Duration, buf []byte) (int, packet.ECN) {
	return p.conn.pollLane(p, now, buf)
}

// ReceiveLane is Receive for a datagram of the call lane, which arrived with the given marking.
func (p *Path) ReceiveLane(arrived time.Duration, plaintext []byte, ecn packet.ECN, deliver func(packet []byte)) error {
	return p.conn.receiveLane(p, arrived, plaintext, ecn, deliver)
}

// SetLaneRole chooses this end's part in the call lane. Only the default controller has one.
func (p *Path) SetLaneRole(role LaneRole) {
	if p.reports.mode == congestion.ReportByRate && role != p.lane.role {
		p.lane.role = role
		p.lane.startEpoch(p.polledAt)
	}
}

// SetUse chooses what this end sends on the path. When a path stops carrying
// packets, the others resend what it had in flight. Without Config.Repair only
// one path may be in use.
func (p *Path) SetUse(use Use) { p.conn.setUse(p, use) }

// SetReliable says whether the path repairs its own losses, as TCP does.
func (p *Path) SetReliable(on bool) { p.reliable = on }

// Reset forgets the rate, delay and MTU of both directions, and has the peer
// do the same. Byte counts and queues remain.
func (p *Path) Reset(now time.Duration, overhead int) {
	p.out.nextEpoch()
	p.conn.startEpoch(p, now, overhead)
}

// AwaitingReply reports whether packets were sent that the peer has yet to
// report on. It does so within 200 ms of their arrival. Periodic packets do not count.
func (p *Path) AwaitingReply() bool { return p.out.awaitingReply() }

// HeardPeriodic reports whether the last datagram received held periodic traffic,
// after which silence is to be expected.
func (p *Path) HeardPeriodic() bool { return p.in.periodic }

// Desynchronized reports that the two ends' byte counts no longer agree, which
// only a new Path at each end cures. A peer of the first release gets there by
// misreading a wrapped sequence number.
func (p *Path) Desynchronized() bool { return p.out.ignored.tooLong() }

// Stats returns a snapshot. Its rates fade to zero as now passes the last traffic.
func (p *Path) Stats(now time.Duration) Stats { return p.conn.stats(p, now) }

// Close takes the path out of its Conn. Only Stats may follow.
func (p *Path) Close() { p.conn.removePath(p) }
