package forecast

import "time"

// classicConfidence is the paper's: a forecast is the 5th percentile (section 3.3).
const classicConfidence = 0.95

// NewClassic returns the engine of the paper's section 3: Bayesian inference
// over 256 rates of a Poisson process, up to 1000 packets a second. The link
// delivers at least its forecast with the given confidence; any value not
// strictly between 0 and 1 selects the paper's 0.95.
//
// The first call builds 4 MB of tables, which all such engines then share.
func NewClassic(confidence float64, now time.Duration) Engine {
	e := &classic{model: sharedClassicModel(), ticks: newTickCounter(now), risk: 1 - classicConfidence, stale: true}
	if confidence > 0 && confidence < 1 {
		e.risk = 1 - confidence
	}
	for rate := range e.belief {
		e.belief[rate] = 1.0 / classicRates
	}
	return e
}

type classic struct {
	model   *classicModel
	ticks   tickCounter
	risk    float64
	belief  rateVector
	packets [Ticks]int // the last forecast
	stale   bool       // the belief has changed since
}

func (e *classic) Observe(a Arrival) { e.ticks.count(a, e) }

func (e *classic) Forecast(now time.Duration) Forecast {
	e.ticks.advance(now, e)
	var f Forecast
	least := 0
	for tick := range f {
		if e.stale {
			e.packets[tick] = e.percentile(tick, least)
		}
		least = e.packets[tick]
		f[tick] = int64(least) * packetBytes
	}
	e.stale = false
	return f
}

// percentile finds the cautious count for a tick, not below least. It walks
// from the last answer, which is seldom more than a few packets away.
func (e *classic) percentile(tick, least int) int {
	atMost := e.model.atMost[tick]
	n := max(e.packets[tick], least)
	for n > least && e.belief.dot(&atMost[n-1]) >= e.risk {
		n--
	}
	for n < len(atMost)-1 && e.belief.dot(&atMost[n]) < e.risk {
		n++
	}
	return n
}

// step evolves, observes and normalises (section 3.2).
func (e *classic) step(seen sighting, bytes int64) {
	// Keeps every rate possible, so that no surprise leaves nothing to
	// normalise, and keeps the arithmetic out of slow subnormal numbers.
	const leastBelief = 1e-100

	likelihood := &e.model.likelihood[min((bytes+packetBytes/2)/packetBytes, classicTickLimit)]
	before, total := e.belief, 0.0
	for rate := range e.belief {
		low, high := neighbours(rate)
		motion, from := e.model.motion[rate][low:high], before[low:high]
		belief := 0.0
		for i, weight := range motion {
			belief += weight * from[i]
		}
		switch seen {
		case fullCount:
			belief *= likelihood[rate]
		case linkAlive:
			belief *= 1 - e.model.likelihood[0][rate]
		case announcedSilence:
		}
		e.belief[rate] = belief
		total += belief
	}
	for rate, belief := range &e.belief {
		e.belief[rate] = max(belief/total, leastBelief)
	}
	e.stale = true
}
