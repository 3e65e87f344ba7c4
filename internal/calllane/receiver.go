package calllane

import (
	"time"

	"sprouttunnel/internal/packet"
	"sprouttunnel/internal/wire"
)

const (
	// falseMarks in a row, on datagrams that met no queue, show a network that marks everything (RFC 9000, appendix A.4).
	falseMarks = 5
	// CoDel marks only after every packet has waited classicTarget for classicInterval (RFC 8289).
	classicTarget, classicInterval = 5 * ms, 100 * ms
	// Three datagrams of largeBytes outlast a flow's turn in a fair queue (RFC 8290).
	largeBytes = 1000
	// crowdedLag is how much longer than the main lane's a datagram must wait to show that calls need more than their share.
	// On a link that delivers in bunches, one frame of video takes half of that.
	crowdedLag = 30 * ms
	// overtakeMemory is how long a probe that overtakes keeps the sender looking. Beside a video call few meet a queue.
	overtakeMemory = 3 * time.Second
	// reportPatience is how long a report waits for a datagram that has room to spare.
	reportPatience = 50 * ms
)

// An Arrival is a datagram of the call lane.
type Arrival struct {
	wire.LaneHeader
	At  time.Duration
	ECN packet.ECN
	// Probe is set if it holds no frames.
	Probe bool
	// Wait is its delay beyond the main lane's base, which may be negative, and Access that lane's access delay.
	Wait, Access time.Duration
}

// A MainArrival is a datagram of the main lane.
type MainArrival struct {
	At, Wait time.Duration
	Stamp    uint32
	// End is the lane's byte count after it.
	End int64
}

// A Receiver counts what arrives on the call lane, checks its ECN, and judges the queue.
type Receiver struct {
	report wire.LaneReport
	// unreported is set from an arrival, at unreportedAt, until the next report.
	unreported   bool
	unreportedAt time.Duration

	detector detector
	// main is that lane's newest datagram.
	main MainArrival
	// largeAt holds when its last three large datagrams arrived, the latest first.
	largeAt [3]time.Duration
	// packetsAt is when this lane last delivered more than a probe.
	packetsAt time.Duration
	// leader is a probe that has overtaken the main lane's bytes up to leaderAfter, unless that is zero.
	leader      Arrival
	leaderAfter int64
	race        race

	overtookUntil time.Duration

	falseMarks int
	// emptyAt is when a datagram last met no queue to speak of.
	emptyAt time.Duration
}

// Reset forgets what is known of the network.
func (r *Receiver) Reset(now time.Duration) {
	r.detector, r.leaderAfter, r.overtookUntil = newDetector(now), 0, now
	r.report.ECNFailed, r.falseMarks = false, 0
}

// Queue returns the kind of queue on the way here.
func (r *Receiver) Queue() Queue { return r.detector.queue }

// Observe takes a datagram, and reports whether the network marked it as congested.
func (r *Receiver) Observe(a Arrival) (congested bool) {
	if !r.unreported {
		r.unreported, r.unreportedAt = true, a.At
	}
	r.report.Received++
	if int16(a.Number-r.report.Newest) > 0 {
		if a.ECT && !r.report.ECT {
			r.Reset(a.At)
		} else if !a.ECT && r.report.ECT {
			r.detector.unmark(a.At)
		}
		r.report.Newest, r.report.ECT = a.Number, a.ECT
		if a.Probe {
			r.startRace(a)
		} else {
			r.packetsAt = a.At
		}
	}
	overtaken := wire.Unwrap(a.After, wire.LaneAfterBits, r.main.End) < r.main.End && r.main.At <= a.At
	if overtaken && a.Wait > r.main.Wait+crowdedLag {
		r.report.Crowded = true
	}
	return a.ECT && r.checkECN(a)
}

func (r *Receiver) checkECN(a Arrival) (congested bool) {
	if a.Wait < classicTarget {
		r.emptyAt = a.At
	}
	switch {
	case a.ECN == packet.ECT1:
		r.falseMarks = 0
	case a.ECN == packet.CE && a.Wait < a.Access+minLead:
		r.falseMarks++
	}
	if a.ECN == packet.NotECT || a.ECN == packet.ECT0 || r.falseMarks >= falseMarks {
		r.report.ECNFailed = true
	}
	if a.ECN != packet.CE || r.report.ECNFailed {
		return false
	}
	r.report.Marked++
	if r.detector.queue == Separate && a.At-r.emptyAt < classicInterval/2 {
		r.detector.queue = L4S
	}
	return true
}

func (r *Receiver) startRace(probe Arrival) {
	result := race{wait: probe.Wait, access: probe.Access, behind: unknown}
	// The two lanes' sockets are read in any order, so the times say which came first.
	if r.main.At <= probe.At {
		result.behind = since(r.main.Stamp, probe.Stamp)
	}
	switch after := wire.Unwrap(probe.After, wire.LaneAfterBits, r.main.End); {
	case after < r.main.End:
		result.lead = min(r.main.Wait-probe.Wait, 0)
	case after == r.main.End:
		// Behind its own lane's packets, a probe waits in a fair queue too.
		waitFrom := probe.At - probe.Wait
		result.queued = r.main.At <= probe.At && r.largeAt[2] > waitFrom && r.packetsAt <= waitFrom
	default:
		if r.leaderAfter == 0 {
			r.leader, r.leaderAfter, r.race = probe, after, result
		}
		return
	}
	r.detector.observe(probe.At, result)
}

// since returns the time from one timestamp to another.
func since(from, to uint32) time.Duration { return wire.Unstamp(to-from, 0) }

// ObserveMain takes the main lane's newest datagram.
func (r *Receiver) ObserveMain(m MainArrival) {
	if m.End-r.main.End >= largeBytes {
		r.largeAt = [3]time.Duration{m.At, r.largeAt[0], r.largeAt[1]}
	}
	if r.main = m; r.leaderAfter == 0 {
		return
	}
	if m.At > r.leader.At {
		r.race.passed = max(r.race.passed, since(m.Stamp, r.leader.Stamp))
	}
	// If the count skips the probe's, the datagram before it was lost or has strayed.
	if m.End == r.leaderAfter {
		r.race.lead = m.At - r.leader.At
		if r.race.lead >= minLead/2 {
			r.overtookUntil = m.At + overtakeMemory
		}
		r.detector.observe(m.At, r.race)
	}
	if m.End >= r.leaderAfter {
		r.leaderAfter = 0
	}
}

// ReportOverdue reports whether a report must go with the next feedback, even if that then needs a datagram of its own.
func (r *Receiver) ReportOverdue(now time.Duration) bool {
	return r.unreported && now-r.unreportedAt >= reportPatience
}

// AppendReport appends a report, if there is news and it fits in so many bytes.
func (r *Receiver) AppendReport(b []byte, room int) []byte {
	if !r.unreported || room < wire.LaneReportBytes {
		return b
	}
	r.unreported, r.report.Queue, r.report.Overtook = false, uint8(r.detector.queue), r.unreportedAt < r.overtookUntil
	b = wire.AppendLaneReport(b, r.report)
	r.report.Crowded = false
	return b
}
