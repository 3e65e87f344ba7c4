package forecast

import "time"

// ewmaWeight is the share of each new tick, as in the authors' code.
const ewmaWeight = 1.0 / 8

// NewEWMA returns the engine of the paper's section 5.3. It keeps a moving
// average of the bytes that arrive in a tick, and predicts that the link
// will go on at that rate.
func NewEWMA(now time.Duration) Engine {
	return &ewma{ticks: newTickCounter(now)}
}

type ewma struct {
	ticks        tickCounter
	bytesPerTick float64
}

func (e *ewma) Observe(a Arrival) { e.ticks.count(a, e) }

func (e *ewma) Forecast(now time.Duration) Forecast {
	e.ticks.advance(now, e)
	var f Forecast
	for tick := range f {
		f[tick] = int64(e.bytesPerTick * float64(tick+1))
	}
	return f
}

func (e *ewma) step(seen sighting, bytes int64) {
	change := ewmaWeight * (float64(bytes) - e.bytesPerTick)
	switch seen {
	case fullCount:
		e.bytesPerTick += change
	case linkAlive:
		// The count is only a lower bound, so it cannot lower the average.
		e.bytesPerTick += max(change, 0)
	case announcedSilence:
	}
}
