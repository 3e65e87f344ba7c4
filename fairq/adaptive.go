package fairq

import (
	"math"
	"time"
)

const (
	// voiceRate is the most, in bytes a second, that a voice or a game sends. Neither adapts.
	voiceRate = 20e3
	// rateStep is the factor by which a call's rate must move to count as a change. Key frames move it less.
	rateStep = 1.2
	// adaptiveMemory is how long a change stands as proof that a call adapts.
	adaptiveMemory = time.Minute
)

// A rateWatch tells a call that adapts its rate to the path, as video does, from one that cannot.
type rateWatch struct {
	offered average
	// from is when the flow began, or resumed after a pause.
	from time.Duration
	// settled is the call's rate at its last change.
	settled       float64
	adaptiveUntil time.Duration
}

// add takes each packet that the flow offers.
func (w *rateWatch) add(now time.Duration, bytes int) {
	if w.offered.bytes == 0 || now-w.offered.at > maxPause {
		w.offered, w.from = average{}, now
	}
	w.offered.add(now, bytes)
}

// judge follows a packet of a real-time flow.
func (w *rateWatch) judge(now time.Duration) {
	age := max(now-w.from, minRun)
	rate := w.offered.rate(now) / -math.Expm1(-float64(age)/float64(rateMemory)) // a young average has yet to fill
	switch {
	case age < minStreamRun:
		// A new call counts as adaptive until it has had the time to show it.
		if w.settled = rate; rate > voiceRate {
			w.adaptiveUntil = max(w.adaptiveUntil, now+minStreamRun)
		}
	case max(rate/w.settled, w.settled/rate) > rateStep:
		if max(rate, w.settled) > voiceRate || now < w.adaptiveUntil {
			w.adaptiveUntil = now + adaptiveMemory
		}
		w.settled = rate
	}
}
