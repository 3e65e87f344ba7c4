package transport

import (
	"time"

	"sprouttunnel/forecast"
	"sprouttunnel/internal/congestion"
	"sprouttunnel/internal/wire"
)

const (
	// reportBytes is the cost of feedback that travels alone.
	reportBytes = countedOverhead + wire.HeaderBytes + wire.FeedbackBytes
	// maxReportInterval gives the sender a few reports within the life of a forecast.
	maxReportInterval = forecast.Life / 4
	// maxUnreported makes even pure feedback draw a report now and then, so that
	// the peer's count of bytes in flight stays true.
	maxUnreported = 16 * reportBytes
)

// A reporter decides when a path sends feedback.
type reporter struct {
	mode congestion.Reporting
	// These are the profile's ReportShare and MinReportInterval.
	share       float64
	minInterval time.Duration

	// dueAt is when feedback must leave even alone, and sentAt when it last left.
	dueAt, sentAt time.Duration
	// accessDueAt is when feedback should next bring the access delay.
	accessDueAt time.Duration
}

// interval is the time between reports that travel alone.
func (r *reporter) interval(in *receiver, out *sender) time.Duration {
	switch r.mode {
	case congestion.ReportEachBatch:
		return 0
	case congestion.ReportEachTick:
		return forecast.Tick
	default:
	}
	rate, longest := r.share*in.receivedRate.rate(in.arrived), maxReportInterval
	if out.forecastRate > 0 {
		rate = min(rate, 2*r.share*out.forecastRate)
		// On a link that takes longer than that over each packet, a report can wait for the next one.
		longest = min(max(longest, timeFor(MTU, out.forecastRate)), slowestHeartbeat)
	}
	interval := min(max(timeFor(reportBytes, rate), r.minInterval), longest)
	// In an outage of their own direction reports only pile up, so they slow down as heartbeats do.
	return max(interval, min(out.report.Stalled/4, slowestHeartbeat))
}

// schedule follows a datagram that asks for a report.
func (r *reporter) schedule(now time.Duration, in *receiver, out *sender) {
	if in.heard && r.dueAt == never {
		r.dueAt = max(now, r.sentAt+r.interval(in, out))
	}
}

// due decides whether to send feedback now. Piggybacked on a datagram that leaves
// anyway it costs a quarter as much, so it goes early, and also when nothing
// has arrived: that is how the peer learns which direction is down.
func (r *reporter) due(now time.Duration, piggybacked bool, in *receiver, out *sender) bool {
	if r.dueAt <= now {
		return true
	}
	if !piggybacked || !in.heard || now-in.arrived > dormantAfter {
		return false
	}
	interval := r.interval(in, out)
	switch r.mode {
	case congestion.ReportEachTick:
		return now-r.sentAt >= interval
	case congestion.ReportEachBatch:
		interval = forecast.Tick / 2
	default:
	}
	// Arrivals beyond the forecast are reported at once: TCP in slow start will answer
	// this datagram with more than the window has room for.
	return now-r.sentAt >= interval/2 || int64(in.ledger.unreported) > max(in.forecast.Over(interval), congestion.PacketBytes)
}

// append appends feedback, and the access delay and word of a rival if they are due and fit in spare bytes.
func (r *reporter) append(now time.Duration, b []byte, spare int, in *receiver, competing bool) []byte {
	r.dueAt, r.sentAt = never, now
	if now >= r.accessDueAt && spare >= wire.AccessDelayBytes+wire.CompetingBytes {
		b, r.accessDueAt = wire.AppendAccessDelay(b, in.access.mean), now+forecast.Life
		if competing {
			b = wire.AppendCompeting(b)
		}
	}
	feedback := in.report(now)
	return wire.AppendFeedback(b, &feedback)
}
