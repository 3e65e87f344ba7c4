package congestion

import (
	"cmp"
	"slices"
	"time"
)

// The constants of Copa's section 2.
const (
	copaDelta        = 0.5
	copaMinRTTSpan   = 10 * time.Second
	copaSteadyRounds = 3   // round trips in one direction before the velocity doubles
	copaMaxRTTRounds = 4   // round trips over which RTTmax is taken
	copaEmptyRounds  = 5   // a queue of Copa's own making empties this often
	copaNearlyEmpty  = 0.1 // of the queue's recent swing
	// copaDrainShare is the most of its queue that velocity may take off the
	// window in a round trip: under 1/e, a loop with that much lag does not ring.
	copaDrainShare = 1.0 / 3
	// copaMinWindow keeps an acknowledgment coming when one packet is lost.
	copaMinWindow = 2
)

// copa is section 2 of Arun and Balakrishnan, "Copa: Practical Delay-Based
// Congestion Control for the Internet", NSDI 2018. It steers its rate towards
// 1/(δ × queueing delay).
type copa struct {
	pacedWindow
	velocity copaVelocity
	mode     copaMode

	slowStart        bool
	smoothedRTT      time.Duration
	minRTT, standing recentLeast
	pastWindows      []pastWindow // over the last round trip, oldest first
}

func newCopa(s Settings, now time.Duration) Controller {
	target := 1 / cmp.Or(s.Delta, copaDelta)
	return &copa{
		pacedWindow: pacedWindow{packetWindow{initialWindow}, spacer{last: now}},
		velocity:    copaVelocity{value: 1, roundStart: now},
		mode:        copaMode{defaultTarget: target, target: target, lastEmpty: now, lastCut: now},
		slowStart:   true,
	}
}

func (c *copa) Feedback(r *Report) {
	if r.RTT <= 0 {
		return
	}
	c.smoothedRTT = cmp.Or(c.smoothedRTT, r.RTT)
	c.smoothedRTT += (r.RTT - c.smoothedRTT) / 8
	minRTT := c.minRTT.add(r.Now, r.RTT, copaMinRTTSpan)
	standing := c.standing.add(r.Now, r.RTT, c.smoothedRTT/2)
	queueing := max(standing-minRTT, 0)
	c.mode.update(r, queueing, minRTT, c.smoothedRTT, c.packets)

	// Rate × dq is the flow's packets in the queue, so rate ≤ 1/(δ dq) compares them with 1/δ.
	queued := c.windowWhenSent(r) * float64(queueing) / float64(standing)
	belowTarget := queued <= c.mode.target
	c.slowStart = c.slowStart && belowTarget
	step := c.velocity.update(r, c.packets, belowTarget) * c.mode.target
	switch {
	case c.slowStart:
		c.add(c.packets, r)
	case belowTarget:
		c.add(min(step, c.packets), r)
	default:
		// News is a round trip late, so a doubling step would overshoot by all
		// that it had moved, and the window would swing for ever.
		c.add(-min(step, max(queued*copaDrainShare, c.mode.target), c.packets), r)
	}
	c.packets = max(c.packets, copaMinWindow)
	c.interval = time.Duration(float64(standing) / (2 * c.packets))
}

type pastWindow struct {
	at      time.Duration
	packets float64
}

// windowWhenSent returns the window that caused the delay that r reports.
// Judging by the present one damps the oscillation of the paper's section 3
// until the queue no longer empties, and then a lone flow competes with itself.
func (c *copa) windowWhenSent(r *Report) float64 {
	if n := len(c.pastWindows); n == 0 || r.Now-c.pastWindows[n-1].at > r.RTT/samplesPerSpan {
		c.pastWindows = append(c.pastWindows, pastWindow{r.Now, c.packets})
	}
	for len(c.pastWindows) > 1 && (c.pastWindows[1].at <= r.SentAt || len(c.pastWindows) > 2*samplesPerSpan) {
		c.pastWindows = slices.Delete(c.pastWindows, 0, 1)
	}
	return c.pastWindows[0].packets
}

// copaVelocity speeds up a window that keeps moving the same way.
type copaVelocity struct {
	value       float64
	rising      bool
	rounds      int // for which the direction has held
	roundStart  time.Duration
	roundWindow float64
}

func (v *copaVelocity) update(r *Report, window float64, belowTarget bool) float64 {
	if r.SentAt >= v.roundStart {
		rising := window > v.roundWindow
		if rising != v.rising || window == v.roundWindow {
			v.value, v.rounds = 1, 0
		}
		if v.rounds++; v.rounds > copaSteadyRounds {
			v.value = min(2*v.value, maxWindow)
		}
		v.rising, v.roundStart, v.roundWindow = rising, r.Now, window
	}
	// Speed gathered in one direction must not be spent in the other.
	if v.value > 1 && belowTarget != v.rising {
		v.value, v.rounds = 1, 0
	}
	return v.value
}

// copaMode switches between the default and competitive modes (section 2.2).
type copaMode struct {
	// target is 1/δ, the packets that the flow aims to keep queued.
	target, defaultTarget float64
	negatedMaxRTT         recentLeast
	lastEmpty, lastCut    time.Duration
}

func (m *copaMode) update(r *Report, queueing, minRTT, smoothedRTT time.Duration, window float64) {
	maxRTT := -m.negatedMaxRTT.add(r.Now, -r.RTT, copaMaxRTTRounds*smoothedRTT)
	if float64(queueing) <= copaNearlyEmpty*float64(maxRTT-minRTT) {
		m.lastEmpty = r.Now
	}
	switch {
	case r.Now-m.lastEmpty <= copaEmptyRounds*smoothedRTT:
		m.target = m.defaultTarget
	case r.Lost == 0:
		// A flow cannot queue more than its window, so a higher target is idle credit.
		m.target = min(m.target+packetsIn(r.Received)/window, max(window, m.defaultTarget))
	case r.SentAt >= m.lastCut:
		m.target, m.lastCut = max(m.target/2, m.defaultTarget), r.Now
	}
}
