package sprout

import (
	"cmp"
	"time"

	"sprouttunnel/internal/congestion/control"
)

const (
	// floorSpan is how far back, at least, the least delay is taken.
	floorSpan = 300 * ms
	// drainEvery is how long our own queue may stand before it is drained. A longer queue stands
	// longer, by drainCost times its budget, so that a drain costs about the same share of the link.
	drainEvery, drainCost = 3 * time.Second, 50
	// equalFloors in a row show a longer path. A rival's queue keeps changing.
	equalFloors = 3
)

// A baseWatch keeps the receiver's base delay true. The base rises slowly by
// itself, to follow the clocks, so a standing queue of ours must be drained now
// and then. And a delay that is not ours and never changes is a longer path.
type baseWatch struct {
	// least holds the shortest wait in the floorSpan since leastFrom, and in the one before.
	least     [2]time.Duration
	leastFrom time.Duration
	// emptyAt is when our own queue was last known to be empty, and hidden the
	// part of it that the last drain found to have crept into the base.
	emptyAt, hidden time.Duration
	// minRTT is the base round trip as of the last drain's start.
	minRTT time.Duration

	// found is the floor when our own queue was last out of the way, at foundAt. equal counts how often it was the same.
	found, foundAt time.Duration
	equal          int
	// rivalFloor is the least delay beside the last rival, until the next drain. Then it is zero.
	rivalFloor time.Duration
	rebases    int
}

// floor is the least delay of late.
func (b *baseWatch) floor() time.Duration { return min(b.least[0], b.least[1]) }

// observe takes a report, and tells whether the path has become longer.
func (b *baseWatch) observe(r *control.Report, p *path, drained bool, foreign *foreignShare) (longer bool) {
	if r.Now-b.leastFrom > floorSpan {
		b.least, b.leastFrom = [2]time.Duration{r.Queued, b.least[0]}, r.Now
	}
	b.least[0] = min(b.least[0], r.Queued)
	if foreign.rival || (b.equal == 0 && r.Queued <= p.noise() && p.delivered < 0.75*p.rate) {
		b.emptyAt = r.Now
	}
	if foreign.rival {
		b.rivalFloor = max(min(cmp.Or(b.rivalFloor, r.Queued), r.Queued), 1)
	}
	switch {
	case drained:
		b.hidden = max(b.minRTT-r.MinRTT-p.noise()/2, 0)
		// A longer path passes for a rival that we then push out. Its delay is still there afterwards.
		if b.rivalFloor > p.noise() {
			b.found, b.equal = b.rivalFloor, equalFloors-1
		}
		b.rivalFloor = 0
	case foreign.share < rivalShare || r.Now-b.foundAt < equalFloors*floorSpan:
		return false
	}
	switch b.foundAt, b.equal = r.Now, b.equal+1; {
	case b.floor() <= p.noise():
		b.equal = 0
	case b.equal == 1 || (b.floor()-b.found).Abs() > p.noise()/2:
		b.found, b.equal = b.floor(), 1
	case b.equal == equalFloors:
		b.equal, b.rivalFloor, b.rebases, longer = 0, 0, b.rebases+1, true
	}
	return longer
}

// drain returns how long to pause to empty our queue, or zero if no drain is due.
func (b *baseWatch) drain(r *control.Report, p *path, budget time.Duration) time.Duration {
	wait := drainEvery + drainCost*budget
	if b.equal > 0 || b.hidden > 0 {
		wait = floorSpan
	}
	afterRival := b.rivalFloor > p.noise() && r.SentAt > b.emptyAt
	if !afterRival && (r.SentAt-b.emptyAt < wait || r.Queued > 2*budget+p.noise()) {
		return 0
	}
	b.emptyAt, b.minRTT = r.Now, r.MinRTT
	return r.Queued + r.Queued/4 + 2*(b.hidden+p.noise())
}
