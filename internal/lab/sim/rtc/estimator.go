package rtc

import (
	"math"
	"time"
)

// minDeliveries is the fewest packets that the delivered rate is measured over.
const minDeliveries = 20

// An estimator finds the path's rate from feedback.
type estimator struct {
	rateControl
	gradient gradient
	recent   []delivery
	rtt      time.Duration

	// loss is the share lost in the last whole second, and peakLoss its fading maximum.
	loss, peakLoss float64
	lost, counted  int
	countedAt      time.Duration
}

func newEstimator(now time.Duration) estimator {
	return estimator{
		rateControl: rateControl{byDelay: startRate, byLoss: math.Inf(1), changedAt: now},
		gradient:    gradient{threshold: firstThreshold}, countedAt: now,
	}
}

// observe takes an arrival that follows so many missing packets.
func (e *estimator) observe(d delivery, missing int) {
	e.gradient.observe(d.sent, d.arrived)
	e.lost, e.counted = e.lost+missing, e.counted+missing+1
	for e.recent = append(e.recent, d); len(e.recent) > minDeliveries && d.arrived-e.recent[0].arrived > deliveryWindow; {
		e.recent = e.recent[1:]
	}
}

// update follows the arrivals of one feedback packet.
func (e *estimator) update(now time.Duration) {
	if len(e.recent) < minDeliveries {
		return
	}
	e.rtt += (now - e.recent[len(e.recent)-1].sent - e.rtt) / 8
	e.onDelay(now, e.rtt, e.gradient.usage, min(rates(e.recent, true)))
	if now-e.countedAt >= time.Second {
		e.loss = float64(e.lost) / float64(e.counted)
		e.peakLoss, e.lost, e.counted, e.countedAt = max(e.loss, 0.85*e.peakLoss), 0, 0, now
		e.onLoss(e.loss)
	}
}

// onProbe takes the packets of a probe, and returns the rate that they show.
func (e *estimator) onProbe(packets []delivery) float64 {
	sent, arrived := rates(packets, false)
	rate := min(sent, arrived)
	if arrived < 0.9*sent {
		rate *= 0.95 // the probe filled the link
	}
	if e.gradient.usage != filling {
		e.byDelay = max(rate, minRate)
	}
	return rate
}
