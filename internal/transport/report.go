package transport

import (
	"time"

	"sprouttunnel/forecast"
	"sprouttunnel/internal/congestion"
	"sprouttunnel/internal/congestion/control"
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

func (p *Path) reportInterval() time.Duration {
	switch p.conn.scheme.Reporting {
	case congestion.ReportEachBatch:
		return 0
	case congestion.ReportEachTick:
		return forecast.Tick
	default:
	}
	rate := p.conn.reportShare * p.in.receivedRate.rate(p.in.arrived)
	if back := control.RateOf(&p.out.forecast); back > 0 {
		rate = min(rate, 2*p.conn.reportShare*back)
	}
	seconds := reportBytes / max(rate, 1)
	interval := min(max(time.Duration(seconds*float64(time.Second)), p.conn.minReportInterval), maxReportInterval)
	// In an outage of their own direction reports only pile up, so they thin out as heartbeats do.
	return max(interval, min(p.out.report.Stalled/4, slowestHeartbeat))
}

func (p *Path) scheduleReport(now time.Duration) {
	if r := &p.in; r.heard && r.reportAt == never {
		r.reportAt = max(now, r.reportedAt+p.reportInterval())
	}
}

// shouldReport decides whether to send feedback. In a datagram that leaves
// anyway it costs a quarter as much, so it rides early, and also when nothing
// has arrived: that is how the peer learns which direction is down.
func (p *Path) shouldReport(now time.Duration, riding bool) bool {
	r := &p.in
	if r.reportAt <= now {
		return true
	}
	if !riding || !r.heard || now-r.arrived > dormantAfter {
		return false
	}
	interval := p.reportInterval()
	switch p.conn.scheme.Reporting {
	case congestion.ReportEachTick:
		return now-r.reportedAt >= interval
	case congestion.ReportEachBatch:
		interval = forecast.Tick / 2
	default:
	}
	// Arrivals that outrun the forecast are news: TCP in slow start will answer
	// this datagram with more than the window has room for.
	return now-r.reportedAt >= interval/2 || int64(r.ledger.unreported) > max(r.forecast.Over(interval), congestion.PacketBytes)
}

// appendReport appends nothing if the report does not fit.
func (p *Path) appendReport(now time.Duration, b []byte) []byte {
	r := &p.in
	if len(b)+wire.FeedbackBytes > p.mtu.size {
		return b
	}
	var scratch [wire.MaxReceiptBytes + wire.RandomLossBytes]byte
	extras := p.conn.resequencer.appendReceipt(now, scratch[:0])
	if r.witness.byChance && p.conn.repair {
		extras = wire.AppendRandomLoss(extras)
	}
	if len(b)+len(extras)+wire.FeedbackBytes > p.mtu.size {
		return b
	}
	b, r.witness.byChance = append(b, extras...), false
	r.forecast = r.engine.Forecast(now)
	r.reportAt, r.reportedAt, r.ledger.unreported = never, now, 0
	if now >= r.accessDueAt && len(b)+wire.AccessDelayBytes+wire.FeedbackBytes <= p.mtu.size {
		b, r.accessDueAt = wire.AppendAccessDelay(b, r.access.mean), now+forecast.Life
	}
	return wire.AppendFeedback(b, &wire.Feedback{
		Settled: uint32(r.ledger.settled()), Lost: uint16(r.ledger.lost / wire.LostUnit),
		Echo: r.stamp, Held: now - r.arrived, Queued: r.queued, Forecast: r.forecast,
	})
}
