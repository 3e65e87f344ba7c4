package forecast

import "time"

const (
	// Part of each wait is put down to scheduling: timingSlack for timers, and
	// pauseSlack times the link's usual pause.
	timingSlack = 300 * time.Microsecond
	pauseSlack  = 3.0
	// pauseMemory is the time over which pauses are averaged.
	pauseMemory = time.Second
	// radioFrame is the step in which even a steady radio link delivers.
	radioFrame = time.Millisecond

	// A link is calm while no recent wait has reached calmWait, a third of what
	// a call can bear. The calmer it is, the more slack it gains, up to calmGain
	// times as much again.
	calmWait = 50 * time.Millisecond
	calmGain = 4.0
	// peakMemory is the time over which the longest wait is forgotten.
	peakMemory = 4 * time.Second
)

// A jitter tells how much of a datagram's wait to put down to scheduling. Read
// as a queue, that would make any traffic look like all that the link can carry.
//
// A pause that only delays and one that costs capacity look alike until more is
// sent. So a calm link gets the benefit of the doubt: if that was wrong, the
// waits grow and take it away again.
type jitter struct {
	// pause is how long, at a typical instant, the link's present pause lasts,
	// and spread how far from that it usually is.
	pause, spread time.Duration
	// peak is the longest recent wait.
	peak time.Duration
}

// observe takes an arrival that came gap after the last, on a link of rate bytes a second.
func (j *jitter) observe(a Arrival, gap time.Duration, rate float64) {
	// Unlike a datagram's wait, its time first in line does not grow with our own queue.
	firstInLine := min(gap, max(a.Queued, 0), Tick)
	pause := max(firstInLine-timeOnLink(a.Bytes, rate)-radioFrame, 0)
	weight := float64(min(gap, Tick)) / float64(pauseMemory)
	j.spread += scale((pause-j.pause).Abs()-j.spread, weight)
	j.pause += scale(pause-j.pause, weight)

	faded := scale(j.peak, max(1-float64(gap)/float64(peakMemory), 0))
	j.peak = max(faded, min(a.Queued, 2*calmWait)) // capped, so that an outage is soon forgotten
}

// slack returns the wait that says nothing of the rate. On a link that is not
// calm it is at most limit.
func (j *jitter) slack(limit time.Duration, rate float64) time.Duration {
	usual := min(timingSlack+scale(j.pause, pauseSlack), limit)
	// A slow link is silent between any two packets, and a slotted one between
	// any two slots. Neither is jitter.
	irregular := max(min(j.pause-timeOnLink(opportunity, rate), j.spread-radioFrame), 0)
	doubtful := min(scale(irregular, pauseSlack), limit)
	calm := max(1-float64(j.peak)/float64(calmWait), 0)
	return usual + scale(doubtful, calm*calmGain)
}

func timeOnLink(bytes int, rate float64) time.Duration {
	return scale(time.Second, min(float64(bytes)/rate, 1))
}

func scale(d time.Duration, factor float64) time.Duration { return time.Duration(float64(d) * factor) }
