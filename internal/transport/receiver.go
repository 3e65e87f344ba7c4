package transport

import (
	"time"

	"sprouttunnel/forecast"
	"sprouttunnel/internal/congestion/control"
	"sprouttunnel/internal/congestion/loss"
	"sprouttunnel/internal/wire"
)

// noPromise stands for a time-to-next that the sender left open.
const noPromise = 24 * time.Hour

// A receiver counts and times what arrives on one path, and feeds the forecast.
type receiver struct {
	engine      forecast.Engine
	ledger      ledger
	baseline    baseline
	access      accessDelay
	reassembler reassembler
	witness     loss.Witness
	// isolatedLoss is set if an isolated gap was counted as lost since the last report.
	isolatedLoss bool
	// forecast is the last one reported.
	forecast forecast.Forecast
	// probeSize is that of an MTU probe yet to be acknowledged, or zero.
	probeSize int
	// periodic is set if the last datagram said that its report can wait.
	periodic bool

	// competing is the peer's word that other traffic holds the queue on the way here.
	competing bool

	// These describe the newest datagram.
	heard           bool
	stamp           uint32
	arrived, queued time.Duration
	epoch           uint8
	rebase          bool

	bytes, packets     uint64
	receivedRate, loss meter
	peakQueued         peak
}

func (r *receiver) startEpoch(engine forecast.Engine) {
	r.engine, r.baseline, r.access, r.forecast = engine, baseline{}, accessDelay{}, forecast.Forecast{}
	r.heard, r.probeSize, r.queued = false, 0, 0
}

// count records a datagram's bytes. It returns the bytes missing just before it,
// if it is the newest so far, and those that it shows to be lost.
func (r *receiver) count(arrived time.Duration, h wire.Header, bytes int) (missing, lost int64, newest bool) {
	r.bytes += uint64(bytes)
	r.receivedRate.add(arrived, float64(bytes))
	end, lostBefore := r.ledger.end, r.ledger.lost
	newest = r.ledger.add(h, bytes)
	lost = r.ledger.lost - lostBefore
	r.loss.add(arrived, float64(lost))
	return r.ledger.end - end - int64(bytes), lost, newest
}

// measure records the delay of a datagram, given what count returned for it.
func (r *receiver) measure(arrived time.Duration, h wire.Header, bytes int, missing, lost int64, newest bool) {
	if newest && h.Rebase != r.rebase {
		r.rebase = h.Rebase
		r.baseline.rebase()
	}
	a := forecast.Arrival{At: arrived, Bytes: bytes, Queued: r.baseline.queued(arrived, h.Stamp), TimeToNext: h.TimeToNext, Access: r.access.mean}
	if h.TimeToNext == wire.MaxTimeToNext {
		a.TimeToNext = noPromise
	}
	r.engine.Observe(a)
	r.peakQueued.add(arrived, a.Queued)
	if newest {
		r.witness.Observe(loss.Arrival{At: arrived, Missing: missing, Queued: a.Queued, Access: a.Access, Rate: control.RateOf(&r.forecast)})
		r.access.observe(arrived, a.Queued)
		r.heard, r.stamp, r.arrived, r.queued = true, h.Stamp, arrived, a.Queued
	}
	r.isolatedLoss = r.isolatedLoss || (lost > 0 && r.witness.Isolated())
}

// report returns feedback on all that has arrived.
func (r *receiver) report(now time.Duration) wire.Feedback {
	r.forecast, r.ledger.unreported, r.isolatedLoss = r.engine.Forecast(now), 0, false
	return wire.Feedback{
		Settled: uint32(r.ledger.settled()), Lost: uint16(r.ledger.lost / wire.LostUnit),
		Echo: r.stamp, Held: now - r.arrived, Queued: r.queued, Forecast: r.forecast,
	}
}
