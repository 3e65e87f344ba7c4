// Package forecast turns the arrivals that a receiver sees into a forecast of
// what the link will deliver next (Winstein, Sivaraman and Balakrishnan,
// "Stochastic Forecasts Achieve High Throughput and Low Delay over Cellular
// Networks", NSDI 2013).
//
// Every forecast is finite, not negative and not decreasing, whatever the
// input. Engines read no clock: times are durations since any fixed instant of
// the caller's monotonic clock. An Engine is not safe for concurrent use.
package forecast

import "time"

const (
	// Tick is the step of a forecast (section 3.1).
	Tick = 20 * time.Millisecond
	// Ticks is the number of steps in a forecast (section 3.3).
	Ticks = 8
	// Life is how far ahead a forecast reaches.
	Life = Ticks * Tick
)

// An Arrival is one datagram that crossed the link.
type Arrival struct {
	// At is when it arrived.
	At time.Duration
	// Bytes is its size on the link.
	Bytes int
	// Queued is how long it waited beyond the path's base delay.
	Queued time.Duration
	// Access is how long a datagram usually waits, for grants and
	// retransmissions, even when the queue is empty.
	Access time.Duration
	// TimeToNext is how long the sender expected to pause after it (section 3.2).
	TimeToNext time.Duration
}

// An Engine infers a link's rate from its arrivals.
type Engine interface {
	// Observe records an arrival.
	Observe(Arrival)
	// Forecast advances the engine to now and predicts deliveries from then on.
	Forecast(now time.Duration) Forecast
}

// A Forecast holds the bytes that the link should deliver by the end of each tick.
type Forecast [Ticks]int64

// Over returns the bytes forecast for the first d. It interpolates within a
// tick, and continues at the last tick's rate beyond the forecast's life.
func (f *Forecast) Over(d time.Duration) int64 {
	if d <= 0 {
		return 0
	}
	tick := min(int(d/Tick), Ticks-1)
	var before int64
	if tick > 0 {
		before = f[tick-1]
	}
	return before + int64(float64(f[tick]-before)*(float64(d)/float64(Tick)-float64(tick)))
}
