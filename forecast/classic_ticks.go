package forecast

import (
	"math"
	"time"
)

const (
	// packetBytes is the size on the link of the paper's "MTU-sized packet".
	packetBytes = 1500
	// maxCatchUp bounds the work after a gap to its last ticks. A second and
	// a quarter of silence already reads as an outage.
	maxCatchUp = 64 * Tick
	// maxTickBytes keeps sums far from overflow; it is 400 Gbit/s.
	maxTickBytes = 1 << 30
)

// A sighting is what one tick says about the link.
type sighting int

const (
	// announcedSilence is silence that the sender had announced.
	announcedSilence sighting = iota
	// linkAlive is a scrap, such as a report or a heartbeat, in an announced
	// pause: the link could carry a packet, and perhaps many more. The authors'
	// code takes it for exactly one. A sender of whole packets would then seldom
	// get the window to prove more.
	linkAlive
	// fullCount is all that the link could carry.
	fullCount
)

// A tickModel learns from one tick at a time.
type tickModel interface {
	step(seen sighting, bytes int64)
}

// A tickCounter cuts arrivals into ticks for the paper's two engines, and
// honours the sender's time-to-next (section 3.2).
type tickCounter struct {
	start  time.Duration // of the open tick
	bytes  int64         // that arrived in it
	pause  time.Duration // silence for this long from start is the sender's, not the link's
	paused bool          // the open tick began in a pause
}

func newTickCounter(now time.Duration) tickCounter {
	// Nothing is due until the sender has spoken.
	return tickCounter{start: now, pause: math.MaxInt64, paused: true}
}

func (c *tickCounter) count(a Arrival, m tickModel) {
	c.advance(a.At, m)
	c.bytes = min(c.bytes+min(max(int64(a.Bytes), 0), maxTickBytes), maxTickBytes)
	c.pause = max(a.TimeToNext, 0)
}

// advance ends every tick that is over by now.
func (c *tickCounter) advance(now time.Duration, m tickModel) {
	for now-c.start >= Tick {
		switch {
		case c.bytes == 0 && c.paused:
			m.step(announcedSilence, 0)
		case c.bytes == 0:
			m.step(fullCount, 0)
		case c.bytes < packetBytes/2 && c.paused:
			m.step(linkAlive, packetBytes)
		default:
			// However little came, it used a whole packet's turn on the link.
			m.step(fullCount, max(c.bytes, packetBytes))
		}
		// One tick passes, or all of a long gap but its last maxCatchUp.
		passed := max((now - c.start - maxCatchUp).Truncate(Tick), Tick)
		c.start += passed
		c.bytes = 0
		c.pause = max(c.pause-passed, 0)
		c.paused = c.pause > 0
	}
}
