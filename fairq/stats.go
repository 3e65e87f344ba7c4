package fairq

import (
	"cmp"
	"net/netip"
	"slices"
	"time"
)

// Stats counts packets since a Queue was made.
type Stats struct {
	// DroppedLimit were dropped from the longest queue at the limit.
	DroppedLimit uint64
	// DroppedMemory were dropped because the Queue or its Budget was full.
	DroppedMemory uint64
	// DroppedSize were empty or larger than MaxPacket.
	DroppedSize uint64
	// DroppedStale were dropped by Shed.
	DroppedStale uint64
	// DroppedFlush were dropped by Flush.
	DroppedFlush uint64
	// Marked left with Congestion Experienced set.
	Marked uint64
}

// Stats returns the counters.
func (q *Queue) Stats() Stats { return q.stats }

// FlowStats describes one flow.
type FlowStats struct {
	Protocol            uint8
	Source, Destination netip.AddrPort
	// Rate is the bytes a second that the flow lately offered.
	Rate float64
	// Sent and Queued are in bytes.
	Sent   uint64
	Queued int
	// RealTime is set for a call, a game, a typed session or the like.
	RealTime bool
}

func rank(f FlowStats) int {
	if f.RealTime {
		return 0
	}
	return 1
}

// Flows returns up to n flows: the real-time ones, then the rest, each with the busiest first.
func (q *Queue) Flows(now time.Duration, n int) []FlowStats {
	all := make([]FlowStats, 0, len(q.flows))
	for _, f := range q.flows {
		s := FlowStats{Protocol: f.key.Protocol, Rate: f.offered.rate(now), Sent: f.sent, Queued: f.bytes}
		until, isRealTime := f.realTimeUntil()
		s.RealTime = isRealTime && now < until
		s.Source, s.Destination = f.key.Endpoints()
		all = append(all, s)
	}
	slices.SortFunc(all, func(a, b FlowStats) int {
		return cmp.Or(cmp.Compare(rank(a), rank(b)), cmp.Compare(b.Rate, a.Rate), cmp.Compare(b.Sent, a.Sent),
			a.Source.Compare(b.Source), a.Destination.Compare(b.Destination))
	})
	return all[:min(max(n, 0), len(all))]
}
