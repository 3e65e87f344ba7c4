package transport

import (
	"math"
	"time"

	"sprouttunnel/internal/calllane"
	"sprouttunnel/internal/congestion"
	"sprouttunnel/internal/packet"
	"sprouttunnel/internal/wire"
)

const (
	// laneLinger is how long a request for the call lane stands, and how long its
	// port is trusted after the last datagram from it.
	laneLinger = 3 * time.Second
	// laneRequestEvery repeats a request several times within laneLinger.
	laneRequestEvery = laneLinger / 6
	// laneHeartbeat keeps the main lane reporting while the calls have left it.
	laneHeartbeat = 100 * time.Millisecond
	// probeLag is how soon after a datagram of the main lane a probe must leave to race it.
	probeLag = time.Millisecond
	// maxLaneStall is the outage after which calls return to the main lane, whose controller thins them.
	maxLaneStall = time.Second
)

// A LaneRole says what part an end of a path takes in the call lane.
type LaneRole uint8

// The roles.
const (
	// NoLane neither sends on the lane nor reports on it.
	NoLane LaneRole = iota
	// OpensLane owns the second port, and sends from it whenever either end has a real-time flow.
	OpensLane
	// AnswersLane sends to that port only while it hears from it.
	AnswersLane
)

// A pathLane is one path's call lane, in both directions.
type pathLane struct {
	role  LaneRole
	out   calllane.Sender
	in    calllane.Receiver
	flows laneFlows
	// heardUntil is laneLinger after the last arrival, and requestedUntil after the peer's last request.
	heardUntil, requestedUntil time.Duration
	// requestAt is when to ask the peer to open the lane again.
	requestAt time.Duration
	// strandedUntil is laneLinger after the last real-time packet that could not take the lane.
	strandedUntil time.Duration
	// carriedAt is when packets last left on the lane.
	carriedAt time.Duration

	sentRate, receivedRate meter
}

func (l *pathLane) startEpoch(now time.Duration) {
	l.out.Reset(now)
	l.in.Reset(now)
	l.flows = nil
	l.heardUntil, l.requestedUntil, l.requestAt, l.strandedUntil, l.carriedAt = now, now, now, now, math.MinInt64/2
}

// open reports whether datagrams may leave on the lane.
func (l *pathLane) open(now time.Duration) bool {
	return l.role == OpensLane || (l.role == AnswersLane && now < l.heardUntil)
}

// inUse reports whether any packet might take the lane, or must follow one that did.
func (l *pathLane) inUse() bool { return l.out.Isolated() || len(l.flows) > 0 }

// laneCarries reports whether real-time flows take p's call lane. Only the main lane keeps to a policer's limit.
func (p *Path) laneCarries(now time.Duration) bool {
	return p.lane.out.Isolated() && p.lane.open(now) && p.out.report.RateLimit == 0 && p.out.report.Stalled < maxLaneStall
}

// pollLane builds the next datagram of p's call lane: packets, or else a probe.
func (c *Conn) pollLane(p *Path, now time.Duration, buf []byte) (int, packet.ECN) {
	l, b := &p.lane, buf[:wire.HeaderBytes]
	if now = max(now, p.polledAt); !l.open(now) {
		return 0, packet.NotECT
	}
	if l.inUse() || (p.splitter.lane && p.splitter.pending() > 0) {
		b = c.appendPackets(p, now, b, true)
	}
	probe := len(b) == wire.HeaderBytes
	if !probe {
		l.carriedAt = now
	} else if !c.probeDue(p, now) {
		return 0, packet.NotECT
	}
	h := l.out.Sent(now, len(b)+countedOverhead, probe)
	h.After, h.Path = uint32(p.out.sent), p.out.epoch
	h.Put(b)
	l.sentRate.add(now, float64(len(b)+countedOverhead))
	if h.ECT {
		return len(b), packet.ECT1
	}
	return len(b), packet.NotECT
}

// calling reports whether p has a real-time flow that is worth probes. They would multiply the cost of a slow rhythm.
func (c *Conn) calling(p *Path, now time.Duration) bool {
	return c.queue.RealTime(now) && (p.rhythm.gap < minPeriod || p.lane.out.Isolated())
}

func (c *Conn) probeDue(p *Path, now time.Duration) bool {
	calling := c.calling(p, now)
	if (!calling && now >= p.lane.requestedUntil) || p.role.use == Standby || now-p.out.sentAt > probeLag {
		return false
	}
	loaded := calling && (c.queue.Bytes() > 0 || p.out.queued > 2*p.out.access+minPause)
	return p.lane.out.ProbeDue(now, loaded, p.out.status.Rate)
}

// appendLaneFrames appends the lane's report, and asks the peer to open the lane if a call needs it.
func (c *Conn) appendLaneFrames(p *Path, now time.Duration, b []byte, room int) []byte {
	l := &p.lane
	if l.role == AnswersLane && now >= l.requestAt && room >= wire.LaneRequestBytes && l.heardUntil-now < laneLinger/2 && c.calling(p, now) {
		b, room, l.requestAt = wire.AppendLaneRequest(b), room-wire.LaneRequestBytes, now+laneRequestEvery
	}
	return l.in.AppendReport(b, room)
}

// receiveLane takes a datagram of the call lane, which holds only packets.
func (c *Conn) receiveLane(p *Path, arrived time.Duration, plaintext []byte, ecn packet.ECN, deliver func([]byte)) error {
	h, frames, err := wire.ParseLaneHeader(plaintext)
	if err != nil {
		c.drops.malformed++
		return err
	}
	l, congested := &p.lane, false
	l.receivedRate.add(arrived, float64(len(plaintext)+countedOverhead))
	if l.role != NoLane && p.in.heard && h.Path == p.in.epoch {
		l.heardUntil = arrived + laneLinger
		congested = l.in.Observe(calllane.Arrival{
			LaneHeader: h, At: arrived, ECN: ecn, Probe: len(frames) == 0, Wait: p.in.baseline.beyond(arrived, h.Stamp), Access: p.in.access.mean,
		})
		p.reports.schedule(arrived, &p.in, &p.out)
	}
	c.resequencer.expire(arrived, deliver)
	for costly := (frameCount{}); len(frames) > 0; {
		var f wire.Frame
		if f, frames, err = costly.next(frames); err != nil {
			c.drops.malformed++
			break
		}
		c.accept(p, arrived, f, congested, deliver)
	}
	return err
}

// trimmed reports whether the transfers have a queue to themselves that drops when it is long, as FQ-CoDel's does.
// The tunnel answers such loss by keeping that queue short, and repairs it so that TCP does not back off as well.
func (p *Path) trimmed(now time.Duration) bool {
	return p.losses.Lossy(now) && p.laneCarries(now) && now-p.lane.carriedAt < laneLinger
}

// applyLane follows a report of the main lane, and hides from its controller the calls that have a queue of their own.
func (p *Path) applyLane(r *congestion.Report) {
	l := &p.lane
	if l.out.OnMainReport(r); l.out.Silent() {
		l.flows = nil // there is nothing on the lane to wait for
	}
	if r.Adaptive && r.Waiting > 0 {
		r.Ripple = l.out.Ripple(r.Now)
	}
	if l.flows.expire(r.Now); !p.laneCarries(r.Now) || r.Now < l.strandedUntil {
		return
	}
	// The main lane's forecast is what the calls leave. Transfers take all of it, unless the calls need more.
	if r.CallRate = 0; !l.out.Crowded(r.Now) {
		r.Adaptive, r.Cautious = false, true
		r.RealTime = r.RealTime && p.trimmed(r.Now) && !p.losses.Random(r.Now)
	}
}
