package sprout

import (
	"time"

	"sprouttunnel/internal/congestion/control"
)

const (
	// A routine probe keeps the delay baseline true. A longer queue takes longer to drain, so it is probed less often.
	routineProbe, routineCost = 4 * time.Second, 40
	// rivalProbe lets a rival's end be noticed within five seconds. Each probe costs a transfer some of its share.
	rivalProbe = 3 * time.Second
	// urgentProbe is how long a delay must last before it is looked into.
	urgentProbe = 300 * ms
	// longDelay is always worth a probe beside a call.
	longDelay = 45 * ms
	// waryTime is how long a rival is suspected after one has gone, or the path has seemed to
	// grow: Cubic leaves the queue empty after a loss, and has plateaus of several seconds.
	waryTime = 10 * time.Second
	// listenSpan is how long after a pause the delay is sampled: a few reports.
	listenSpan = 40 * ms
	// fadeJump is a rise in delay between two reports that shows a fading radio. A rival's queue grows more slowly.
	fadeJump = 30 * ms
	// underfilled is the part of its usual load at which a path surely holds no queue of ours.
	underfilled = 0.75
	// steadyProbes equal findings in a row show a longer path, or twice as many if a rival is suspected.
	steadyProbes = 3
)

// A drainProbe finds out whose a standing delay is. It pauses bulk flows for as
// long as the delay, which empties a queue of our own, and then takes the least
// delay as the floor. No floor means that the queue was ours, the same floor
// each time a longer path, and a changing one a rival.
type drainProbe struct {
	// probedAt is when a probe last ended with a finding, shortAt when the delay
	// was last near its budget, and fadedAt when it last jumped.
	probedAt, shortAt, fadedAt time.Duration

	// A probe pauses from pausedAt to listenAt, and goes at half pace until doneAt.
	pausedAt, listenAt, doneAt time.Duration
	// before is the delay that prompted it, and floor what it left.
	before, floor time.Duration

	// floors counts the probes in a row that left a floor, and steady those among
	// the last that left steadyFloor.
	floors, steady         int
	steadyFloor, waryUntil time.Duration

	// rivalDelay is the part of the queue that is other traffic's, or zero.
	rivalDelay time.Duration
	// rebases counts the findings of a longer path.
	rebases int
}

// rival reports whether other traffic holds the queue. The finding stands through the next probe.
func (d *drainProbe) rival() bool { return d.rivalDelay > 0 }

// forget starts afresh, as when the queue has just been seen empty.
func (d *drainProbe) forget(now time.Duration) {
	*d = drainProbe{probedAt: now, shortAt: now, fadedAt: now - urgentProbe, waryUntil: d.waryUntil, rebases: d.rebases}
}

// watch takes every report, before the path does.
func (d *drainProbe) watch(r *control.Report, p *path, budget time.Duration) {
	if max(r.Overdue, r.Queued)-p.queued > fadeJump+p.noise() {
		d.fadedAt = r.Now
	}
	// Beside a call even a small delay that is not ours shrinks the rate, which lengthens the budget.
	starved := r.RealTime && (r.Queued > longDelay || (r.Queued > p.noise() && p.rate < underfilled*p.sustained))
	if r.Queued <= 2*budget && !starved {
		d.shortAt = r.Now
	}
	// With less in flight than the path holds, the queue has drained by itself.
	if d.floors == 0 && r.RTT > 0 && r.Queued <= p.noise() && float64(r.InFlight) < underfilled*p.rate*r.MinRTT.Seconds() {
		d.probedAt = r.Now
	}
	// A finding that fades have kept from being checked is dropped.
	if d.floors > 0 && d.fadedAt > d.probedAt && (!d.rival() || r.Now-d.probedAt > routineProbe+4*d.rivalDelay) {
		d.forget(r.Now)
		d.fadedAt = r.Now
	}
}

func (d *drainProbe) due(r *control.Report, budget time.Duration) bool {
	wait := routineProbe + routineCost*budget
	switch {
	case r.RTT == 0 || r.Now-d.fadedAt < urgentProbe:
		return false
	case d.floors == 1:
		return true
	case d.rival() && d.floors > steadyProbes:
		wait = rivalProbe
	case d.floors > 1 || r.Now-d.shortAt >= urgentProbe+2*r.MinRTT:
		wait = urgentProbe
	case r.Now < d.waryUntil:
		wait = 2 * urgentProbe
	}
	return r.Now-d.probedAt >= wait+2*r.MinRTT
}

func (d *drainProbe) start(r *control.Report, p *path) {
	d.pausedAt, d.before, d.floor = r.Now, r.Queued, control.Never
	if d.listenAt = r.Now + r.Queued + minSleep; d.floors == 1 {
		// Our own queue may still have been growing, so this time all that is in flight drains.
		d.listenAt = max(d.listenAt+r.MinRTT, r.Now+min(seconds(float64(r.InFlight)/forecastRate(r)), 3*r.Queued))
	}
	d.doneAt = d.listenAt + max(listenSpan, 2*p.packetTime())
}

// sent lengthens a pause by the link time that a datagram took from it.
func (d *drainProbe) sent(now, cost time.Duration) {
	if now < d.listenAt {
		cost = min(cost, max(d.pausedAt+3*d.before-d.listenAt, 0))
		d.listenAt += cost
		d.doneAt += cost
	}
}

// listen takes a report that comes during a probe, and tells whether the probe is over.
func (d *drainProbe) listen(r *control.Report, p *path) (over bool) {
	if d.doneAt == 0 || d.fadedAt > d.pausedAt {
		return true
	}
	if r.RTT > 0 && r.SentAt >= d.listenAt {
		d.floor = min(d.floor, r.Queued)
	}
	if over = r.RTT > 0 && r.SentAt >= d.doneAt; over {
		d.conclude(r.Now, p.noise())
	}
	return over
}

func (d *drainProbe) conclude(now, noise time.Duration) {
	suspect := d.floors > steadyProbes || now < d.waryUntil
	// A small floor is more likely the radio's own delay.
	counts := suspect || d.floor > fadeJump/2+noise
	if d.floors == 0 || (counts && (d.floor-d.steadyFloor).Abs() > noise) {
		d.steady, d.steadyFloor = 0, d.floor
	}
	d.floors++
	d.steady++
	d.probedAt = now
	switch {
	case d.floor <= noise:
		if d.rival() && d.floors >= steadyProbes {
			d.waryUntil = now + waryTime
		}
		d.forget(now)
	case d.steady == 2*steadyProbes || (d.steady == steadyProbes && !suspect):
		d.rebases++
		d.waryUntil = now + waryTime
		d.forget(now)
	case suspect || (counts && d.floors >= steadyProbes):
		// A rival that has just backed off will be back.
		d.rivalDelay = max(d.rivalDelay, d.floor)
	}
}
