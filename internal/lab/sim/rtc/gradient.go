package rtc

import (
	"math"
	"time"
)

const (
	// Packets sent within groupSpan are one group, and so are those that arrive in a bunch of up to maxBunch.
	groupSpan, maxBunch = 5 * ms, 100 * ms
	// The trend is the slope of the smoothed delay over trendGroups, times trendGain.
	trendGroups, smoothing, trendGain = 20, 0.9, 240
	// The threshold follows the trend at these rates a millisecond, but not a spike of more than maxSpike above it.
	thresholdUp, thresholdDown, maxSpike = 0.0087, 0.039, 15
	firstThreshold, minThreshold         = 12.5, 6
	// overuseTime is how long the trend must stay over the threshold.
	overuseTime = 10 * ms
)

// A usage is the detector's verdict on the path's queue.
type usage int

const (
	steady usage = iota
	filling
	draining
)

type group struct{ firstSent, sent, firstArrived, arrived time.Duration }

// A gradient detects a rising delay (draft-ietf-rmcat-gcc, section 5).
type gradient struct {
	usage       usage
	group, last group
	groups      int
	// delay sums the changes between groups, and points holds its smoothed value against time, in milliseconds.
	delay, smoothed  float64
	points           [trendGroups][2]float64
	trend, threshold float64
	overFor          time.Duration
	overGroups       int
}

func millis(d time.Duration) float64 { return d.Seconds() * 1000 }

func (g *gradient) observe(sent, arrived time.Duration) {
	c := &g.group
	gap := arrived - c.arrived
	bunched := gap <= groupSpan && gap < sent-c.sent && arrived-c.firstArrived < maxBunch
	if g.groups > 0 && (bunched || sent-c.firstSent <= groupSpan) {
		c.sent, c.arrived = max(c.sent, sent), arrived
		return
	}
	if g.groups++; g.groups > 2 {
		g.judge(c.sent-g.last.sent, c.arrived-g.last.arrived)
	}
	g.last, g.group = g.group, group{sent, sent, arrived, arrived}
}

func (g *gradient) judge(sentGap, arrivalGap time.Duration) {
	g.delay += millis(arrivalGap - sentGap)
	g.smoothed = smoothing*g.smoothed + (1-smoothing)*g.delay
	g.points[g.groups%trendGroups] = [2]float64{millis(g.group.arrived), g.smoothed}
	if g.groups < trendGroups+2 {
		return
	}
	before := g.trend
	g.trend = trendGain * slope(g.points[:]) * min(float64(g.groups)/(3*trendGroups), 1)
	switch {
	case g.trend <= g.threshold:
		if g.usage, g.overFor, g.overGroups = steady, 0, 0; g.trend < -g.threshold {
			g.usage = draining
		}
	case g.overGroups == 0:
		g.overFor, g.overGroups = sentGap/2, 1
	default:
		if g.overFor += sentGap; g.overFor > overuseTime && g.trend >= before {
			g.usage, g.overFor, g.overGroups = filling, 0, 0
		}
	}
	if excess := math.Abs(g.trend) - g.threshold; excess <= maxSpike {
		speed := thresholdUp
		if excess < 0 {
			speed = thresholdDown
		}
		g.threshold = max(g.threshold+speed*excess*min(millis(arrivalGap), 100), minThreshold)
	}
}

// slope fits a line by least squares.
func slope(points [][2]float64) float64 {
	var x, y, xx, xy float64
	for _, p := range points {
		dx := p[0] - points[0][0]
		x, y, xx, xy = x+dx, y+p[1], xx+dx*dx, xy+dx*p[1]
	}
	n := float64(len(points))
	return (n*xy - x*y) / max(n*xx-x*x, 1e-9)
}
