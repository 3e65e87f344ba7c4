package transport

import (
	"maps"
	"time"

	"sprouttunnel/internal/packet"
	"sprouttunnel/internal/wire"
)

// maxLaneFlows bounds the flows that are tracked. Any more stay on the main lane.
const maxLaneFlows = 64

// A laneFlow is a flow that is on the call lane, or has just left it.
//
// A flow changes lane without reordering by way of the resequencer. Its last packet on
// the old lane is numbered, and those on the new lane follow it in order until it has arrived.
type laneFlow struct {
	onLane bool
	// handover is the number of that last packet.
	handover int64
	// realTimeAt is when it last sent as a real-time flow.
	realTimeAt time.Duration
}

type laneFlows map[packet.Flow]*laneFlow

// expire forgets the flows that have long had nothing on the lane.
func (l laneFlows) expire(now time.Duration) {
	maps.DeleteFunc(l, func(_ packet.Flow, f *laneFlow) bool { return now-f.realTimeAt > 2*laneLinger })
}

// chooseLane completes the description of a packet that p would send.
func (s *scheduler) chooseLane(p *Path, now time.Duration, next candidate) candidate {
	carries := p.laneCarries(now)
	if next.from != nil {
		// Copies and repairs are out of order anyway.
		next.lane = carries && s.unacked.find(*next.from.At(0)).realTime
		return next
	}
	if next.backlog > 0 {
		return next
	}
	inner, _ := s.queue.Head()
	f := p.lane.flows[packet.Classify(inner)]
	wanted := carries && next.priority && !s.queue.HeadOvertakes()
	if f == nil {
		next.handover = wanted && next.realTime && len(p.lane.flows) < maxLaneFlows
		next.ordered = next.handover
	} else {
		// A typist's pause does not end the flow's stay.
		wanted = wanted && (next.realTime || (f.onLane && now-f.realTimeAt < laneLinger))
		next.lane, next.handover = f.onLane && p.lane.open(now), wanted != f.onLane
		next.ordered = next.handover || s.unacked.find(f.handover) != nil
	}
	// The call lane is repaired only against random loss. If it is full, repairs would add to that, and hide it from the call.
	repaired := !next.lane || next.duplicated || (p.losses.Random(now) && !p.lane.out.Crowded(now))
	next.numbered = next.ordered || (next.numbered && repaired)
	if next.size = len(inner); next.numbered {
		next.size += wire.NumberedOverhead
	}
	return next
}

// noteLane records a packet that has left the fair queue as chooseLane described it.
func (l *pathLane) noteLane(now time.Duration, inner []byte, number int64, h handling) {
	key := packet.Classify(inner)
	f := l.flows[key]
	if f == nil && h.handover {
		if f = new(laneFlow); l.flows == nil {
			l.flows = laneFlows{}
		}
		l.flows[key] = f
	}
	if h.handover {
		f.onLane, f.handover = !f.onLane, number
	}
	switch {
	case h.realTime && f != nil && f.onLane:
		f.realTimeAt = now
	case h.realTime && !h.handover, h.handover && now-f.realTimeAt < laneLinger/2: // a call may lose its priority for a moment
		l.strandedUntil = now + laneLinger
	}
}
