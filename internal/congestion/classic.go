package congestion

import (
	"time"

	"sprouttunnel/forecast"
)

// lookAhead is the paper's five ticks: a packet should leave the queue within 100 ms.
const lookAhead = 5

// forecastWindow is the sender of the Sprout paper's section 3.5, which both
// of its engines drive.
type forecastWindow struct {
	forecast forecast.Forecast
	received time.Duration // when the forecast came
	tick     int           // how far into it the queue has been drained
	queue    int64         // estimated bytes in the link's queue
}

func newForecastWindow(_ Settings, now time.Duration) Controller {
	return &forecastWindow{received: now}
}

func newClassicEngine(s Settings, now time.Duration) forecast.Engine {
	return forecast.NewClassic(s.Confidence, now)
}

func newEWMAEngine(_ Settings, now time.Duration) forecast.Engine { return forecast.NewEWMA(now) }

func (w *forecastWindow) Sent(now time.Duration, bytes int) {
	w.advance(now)
	w.queue += int64(bytes)
}

func (w *forecastWindow) Feedback(r *Report) {
	*w = forecastWindow{forecast: r.Forecast, received: r.Now, queue: r.InFlight}
}

func (w *forecastWindow) SendAt(now time.Duration, d Demand) time.Duration {
	// The paper's sender never falls silent. Ours does when idle, and then has
	// no live forecast, so it may always send into an empty link.
	if d.InFlight < PacketBytes/2 {
		return now
	}
	w.advance(now)
	drained := w.forecast[min(w.tick+lookAhead, forecast.Ticks-1)] - w.forecast[w.tick]
	switch {
	case w.queue+int64(d.Bytes) <= drained:
		return now
	case w.tick < forecast.Ticks-1:
		return w.nextTick()
	default:
		return Never
	}
}

func (w *forecastWindow) nextTick() time.Duration {
	return w.received + time.Duration(w.tick+1)*forecast.Tick
}

// advance takes what each past tick was forecast to deliver off the queue. The
// authors' code takes off the running total, and so sends more into a stall.
func (w *forecastWindow) advance(now time.Duration) {
	for w.tick < forecast.Ticks-1 && now >= w.nextTick() {
		w.queue = max(w.queue-(w.forecast[w.tick+1]-w.forecast[w.tick]), 0)
		w.tick++
	}
}
