package saturator

import (
	"math"
	"time"
)

const (
	// usualMemory is the time over which the usual rate is averaged.
	usualMemory = time.Minute
	// A report's rate gives way to the usual one over these times. A spike goes
	// sooner than a dip: load sent for a spike that has passed waits for seconds,
	// and on one link so do the other direction's reports behind it.
	spikeMemory, dipMemory = 2 * time.Second, 6 * time.Second
)

// A rateGuess says how fast the link has been since the last report, in bytes a second.
type rateGuess struct {
	latest, usual float64
	learned       time.Duration // the time that usual covers
}

// learn takes a reported rate, and the time since the report before.
func (g *rateGuess) learn(rate float64, elapsed time.Duration) {
	g.latest = rate
	if elapsed > 0 {
		g.learned = min(g.learned, usualMemory) + elapsed
		g.usual += (rate - g.usual) * elapsed.Seconds() / g.learned.Seconds()
	}
}

// after returns the guess once the last report is of that age.
func (g *rateGuess) after(age time.Duration) float64 {
	faded := age.Seconds() / spikeMemory.Seconds()
	if g.latest < g.usual {
		// A report later than the backlog should make it is a sign that the dip has lasted.
		faded = min(age, MaxBacklog).Seconds() / dipMemory.Seconds()
	}
	return g.usual + (g.latest-g.usual)*math.Exp(-faded)
}

// horizon is how far past a report the guess can be relied on, which is less
// while the usual rate rests on little.
func (g *rateGuess) horizon() time.Duration {
	return min(max(g.learned/4, MaxBacklog), longestSilence)
}
