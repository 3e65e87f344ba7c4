package rtc

import (
	"math"
	"time"
)

const (
	startRate, minRate = 300e3, 30e3
	// backoff is the part of the delivered rate that is kept when the delay rises.
	backoff = 0.85
	// growth is the factor a second while the link's capacity is unknown.
	growth = 1.08
	// maxAhead is how far the rate may grow beyond what is delivered.
	maxAhead = 1.5
	// Over highLoss the rate is cut, and over lowLoss it stops growing (section 6).
	lowLoss, highLoss = 0.02, 0.1
	// deliveryWindow is the time over which the delivered rate is measured.
	deliveryWindow = 750 * ms
)

// A rateControl turns verdicts on delay and loss into a rate (draft-ietf-rmcat-gcc, sections 5.5 and 6).
type rateControl struct {
	byDelay, byLoss float64
	// capacity is the mean of the rates at which the delay rose, or zero, and
	// variance their spread in kbit/s, relative to that mean.
	capacity, variance float64
	changedAt          time.Duration
}

func (c *rateControl) rate() float64 { return min(c.byDelay, c.byLoss) }

func (c *rateControl) onDelay(now, rtt time.Duration, u usage, delivered float64) {
	elapsed := min(now-c.changedAt, time.Second).Seconds()
	margin := 3e3 * math.Sqrt(c.variance*c.capacity/1e3)
	switch u {
	case filling:
		if now-c.changedAt < min(rtt, 200*ms) && delivered > c.byDelay/2 {
			return
		}
		c.byDelay = max(min(c.byDelay, backoff*delivered), minRate)
		if c.capacity == 0 || delivered < c.capacity-margin {
			c.capacity = delivered
		}
		c.capacity += 0.05 * (delivered - c.capacity)
		miss := (c.capacity - delivered) / 1e3
		c.variance = min(max(0.95*c.variance+0.05*miss*miss/max(c.capacity/1e3, 1), 0.4), 2.5)
	case steady:
		if delivered > c.capacity+margin {
			c.capacity = 0
		}
		step := c.byDelay * (math.Pow(growth, elapsed) - 1)
		if c.capacity > 0 {
			// Near the capacity it adds half a packet in each response time.
			frame := c.byDelay * frameEvery.Seconds()
			step = elapsed * max(frame/math.Ceil(frame/(8*maxPayload))/(2*(rtt+100*ms).Seconds()), 4e3)
		}
		c.byDelay = max(c.byDelay, min(c.byDelay+step, maxAhead*delivered+10e3))
	case draining:
	}
	c.changedAt = now
}

// onLoss takes the share lost in the last second.
func (c *rateControl) onLoss(loss float64) {
	switch {
	case loss > highLoss:
		c.byLoss = max(c.rate()*(1-loss/2), minRate)
	case loss > lowLoss:
		c.byLoss = c.rate()
	case c.byLoss*growth < c.byDelay:
		c.byLoss *= growth
	default:
		c.byLoss = math.Inf(1)
	}
}

// A delivery is a packet that is known to have arrived.
type delivery struct {
	sent, arrived time.Duration
	bytes         int
}

// rates returns how fast packets were sent, and how fast they arrived. With
// forgiving set, the longest gap between arrivals counts as the second longest.
func rates(packets []delivery, forgiving bool) (sent, arrived float64) {
	var bits float64
	var longest, second time.Duration
	for i, p := range packets[1:] {
		gap := p.arrived - packets[i].arrived
		bits, longest, second = bits+8*float64(p.bytes), max(longest, gap), max(second, min(longest, gap))
	}
	first, last := packets[0], packets[len(packets)-1]
	span := last.arrived - first.arrived
	if forgiving {
		span -= longest - second
	}
	return bits / max(last.sent-first.sent, ms).Seconds(), bits / max(span, ms).Seconds()
}
