package transport

import "time"

const (
	// minPause is how much longer than the queue a pause must be to have emptied it despite timing noise.
	minPause = 3 * time.Millisecond
	// maxAccess is the longest wait that counts. A longer one is an outage or a sleeping phone.
	maxAccess = 50 * time.Millisecond
	// The mean covers accessSamples, which a call gives in two seconds, and the least rises over leastSamples.
	accessSamples, leastSamples = 100, 64
)

// An accessDelay is the usual wait of a datagram that finds the link's queue
// empty: for grants, retransmissions and the scheduler's next turn.
type accessDelay struct {
	// mean is the wait beyond least, which follows the shortest wait. A delay that lasts
	// is a rival's queue or a longer path, and is for the sender to look into.
	mean, least time.Duration
	samples     int
	// These describe the datagram before.
	arrived, queued time.Duration
}

func (a *accessDelay) observe(arrived, queued time.Duration) {
	// The sender paused for longer than the datagram before can have stood in a queue.
	// Up to twice the mean of its wait may have been the radio's.
	pause := arrived - a.arrived - (queued - a.queued)
	foundEmpty := pause >= minPause+max(a.queued-a.least-2*a.mean, 0)
	a.arrived, a.queued = arrived, queued
	if foundEmpty && queued <= maxAccess {
		a.samples = min(a.samples+1, accessSamples)
		a.least = min(a.least+(queued-a.least)/leastSamples, queued)
		a.mean += (queued - a.least - a.mean) / time.Duration(max(a.samples, 16))
	}
}
