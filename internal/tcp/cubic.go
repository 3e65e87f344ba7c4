package tcp

import (
	"math"
	"time"
)

// The constants of RFC 9438, section 4.
const (
	cubicC    = 0.4
	cubicBeta = 0.7
	// renoGain is the segments per round trip that keep pace with Reno.
	renoGain = 3 * (1 - cubicBeta) / (1 + cubicBeta)
)

// cubic grows the window in congestion avoidance.
type cubic struct {
	peak     float64 // the window before the last reduction; 0 if there was none
	minDelay time.Duration

	started bool
	epoch   time.Duration
	plateau float64 // the window at which the curve is flat
	k       float64 // the seconds from epoch to the plateau
	reno    float64 // the window that Reno would have
	credit  float64 // segments acknowledged towards the next increase
}

// reduce returns the threshold that follows congestion at the given window.
func (c *cubic) reduce(window int) int {
	w := float64(window)
	if w < c.peak {
		w *= (1 + cubicBeta) / 2 // fast convergence
	}
	c.peak, c.started, c.credit = math.Floor(w), false, 0
	return max(2, int(float64(window)*cubicBeta))
}

// grow returns the window after acked more segments.
func (c *cubic) grow(now time.Duration, window, acked int) int {
	w := float64(window)
	if !c.started {
		c.started, c.epoch, c.reno = true, now, w
		c.plateau = max(c.peak, w)
		c.k = math.Cbrt((c.plateau - w) / cubicC)
	}
	c.reno += renoGain * float64(acked) / w
	t := (now - c.epoch + c.minDelay).Seconds() - c.k
	goal := max(c.plateau+math.Trunc(cubicC*t*t*t), math.Floor(c.reno))

	// gain is in segments per round trip. Linux keeps it from 0.01 to half the
	// window, and at a twentieth or more until the first loss.
	gain := max(goal-w, 0.01)
	if c.peak == 0 {
		gain = max(gain, w/20)
	}
	perIncrease := max(2, math.Floor(w/gain))
	c.credit = min(c.credit, perIncrease) + float64(acked)
	increase := math.Floor(c.credit / perIncrease)
	c.credit -= increase * perIncrease
	return window + int(increase)
}

// Linux's HyStart parameters.
const (
	hystartMinWindow               = 16
	hystartSamples                 = 8
	hystartTrainGap                = 2 * time.Millisecond
	hystartMinRise, hystartMaxRise = 4 * time.Millisecond, 16 * time.Millisecond
)

// hystart ends slow start before the first loss (Ha and Rhee, 2011): when a
// train of acknowledgements fills half a round trip, or when delay rises.
type hystart struct {
	done                 bool
	roundEnd             int64
	roundStart, trainEnd time.Duration
	samples              int
	least                time.Duration
}

func (h *hystart) startRound(now time.Duration, end int64) {
	*h = hystart{roundEnd: end, roundStart: now, trainEnd: now, least: Never}
}

// sample reports whether the pipe looks full.
func (h *hystart) sample(now, rtt, minDelay time.Duration) bool {
	if now-h.trainEnd <= hystartTrainGap {
		h.trainEnd = now
		h.done = now-h.roundStart > (minDelay+time.Millisecond)/2
	}
	h.least = min(h.least, rtt)
	if h.samples++; h.samples > hystartSamples && h.least > minDelay+min(max(minDelay/8, hystartMinRise), hystartMaxRise) {
		h.done = true
	}
	return h.done
}
