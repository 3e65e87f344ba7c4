package links

import "time"

const (
	// A path that traffic had to leave is avoided for a time that doubles, with each
	// fault, between these bounds.
	minAvoidance, maxAvoidance = time.Minute, 8 * time.Minute
	// faultMemory is how long faults count after the last wait that they caused.
	faultMemory = 5 * time.Minute
	// freeOutages and freeRemovals are the faults after which traffic still returns at
	// once. One outage makes no bad link, and a removal is usually the user's own doing.
	freeOutages, freeRemovals = 1, 3
	// A failed ping trial is repeated after a pause that doubles between these bounds.
	minPingRetry, maxPingRetry = 2 * time.Second, time.Minute
	// The same for a load trial, which costs far more.
	minLoadRetry, maxLoadRetry = 15 * time.Second, 16 * time.Minute
)

// A backoff is a wait that doubles. The zero value has ended.
type backoff struct{ length, until time.Duration }

func (b *backoff) extend(now, least, most time.Duration) {
	b.length = min(max(2*b.length, least), most)
	b.until = now + b.length
}

func (b *backoff) over(now time.Duration) bool { return b.length == 0 || now >= b.until }

// A record is what counts against a path on its present network. The zero value is clean.
type record struct {
	// faults counts the recent times that traffic left it, last for cause, when it delivered rate.
	faults int
	cause  Cause
	rate   float64

	avoidance            backoff
	pingRetry, loadRetry backoff
}

// blame notes a fault.
func (r *record) blame(now time.Duration, cause Cause, rate float64) {
	r.faults, r.cause, r.rate = r.faults+1, cause, rate
	r.avoidance.extend(now, minAvoidance, maxAvoidance)
	if cause.measured() {
		// With frequent trials, a lossy path would soon pass one by luck.
		r.pingRetry.extend(now, maxPingRetry, maxPingRetry)
	}
}

// lapse forgets faults that no move or trial has lately confirmed.
func (r *record) lapse(now time.Duration) {
	if r.faults > 0 && r.avoidance.over(now-faultMemory) && r.pingRetry.over(now-faultMemory) && r.loadRetry.over(now-faultMemory) {
		*r = record{}
	}
}

// unsteady reports that the network, and not the user, has lately driven traffic off the path.
func (r *record) unsteady() bool { return r.faults > 0 && r.cause != Gone }

// excused reports that the path's faults are too few to keep traffic away.
func (r *record) excused() bool {
	return r.faults == 0 || r.cause == Silent && r.faults <= freeOutages || r.cause == Gone && r.faults <= freeRemovals
}
