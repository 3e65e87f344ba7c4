package calllane

import (
	"time"
)

const (
	// minLead is the least overtaking that a host's own timing does not explain.
	minLead = 2 * ms
	// minWait is the least wait, beyond the radio's, that shows a queue. One of
	// standingWait for standingProbes in a row shows a queue that is no brief fade.
	minWait, standingWait, standingProbes = 2 * ms, 15 * ms, 4
	// voteWeight is what one probe counts for. The lanes are separate once the
	// score passes separateScore, which takes five probes, and until it falls under sharedScore.
	voteWeight, separateScore, sharedScore = 0.15, 0.5, 0.1
	// fade is what a probe that met no queue takes off the score, so that rare reordering does not add up.
	fade = 0.015
	// voteSpacing lets the probes that an outage held count as one.
	voteSpacing = 25 * ms
	// unknown is longer than any delay, and shortcutCreep lets a bound that came from a late probe fade.
	unknown, shortcutCreep = time.Hour, 50 * time.Microsecond
	// A finding of separate queues that ends within trial was a mistake. The next has to
	// wait, for minRest at first and twice as long after each further one.
	trial, minRest, maxRest = 5 * time.Second, time.Second, time.Minute
)

// A race is what became of a probe and the main lane's datagram just before it.
type race struct {
	// lead is how much sooner the probe arrived, or if negative how much longer it took, and wait how long it queued, against the main lane's base delay.
	lead, wait time.Duration
	// The probe arrived ahead of a datagram that had left passed before it, and after one that had left behind before it.
	passed, behind time.Duration
	// access is how long the radio usually delays a datagram on an empty link.
	access time.Duration
	// queued is set if it kept its place behind three large datagrams, which a queue of its own would not make it do.
	queued bool
}

// A detector finds out whether the lanes share a queue.
//
// In one queue a probe cannot overtake, and it waits as long as the datagram before it.
// In a queue of its own it gains most of that wait. A short lead beside a long wait is a
// minor queue, such as the laptop's own, ahead of a shared one.
//
// A router that balances load by flow can give the probes a shorter route to one queue. They
// then pass exactly what left within that much time before them. So a probe counts only if
// it passes an older datagram than another probe has stayed behind.
type detector struct {
	queue Queue
	score float64
	// doubts counts the probes that spoke for one queue, until there is a finding.
	doubts int
	// shortcut is the most by which the second port's route can be shorter than the first's.
	shortcut time.Duration
	// standing counts the probes in a row that waited long, and about as long as the main lane.
	standing int

	votedAt, foundAt, restUntil, rest time.Duration
}

func newDetector(now time.Duration) detector {
	return detector{shortcut: unknown, votedAt: now, restUntil: now}
}

// unmark follows the end of ECT(1), which may have been what chose the queue.
// Queues that gave no sign of that still count as separate, but a few probes can say otherwise.
func (d *detector) unmark(now time.Duration) {
	if d.queue == Separate {
		d.score = 2 * sharedScore
	} else {
		*d = newDetector(now)
	}
}

func (d *detector) observe(now time.Duration, r race) {
	if now-d.votedAt < voteSpacing {
		return
	}
	d.votedAt, d.shortcut = now, min(d.shortcut+shortcutCreep, max(r.behind, 0))
	wait := r.wait - 2*r.access
	if d.standing++; wait < standingWait || r.lead.Abs() > wait/3 {
		d.standing = 0
	}
	switch {
	case r.lead >= wait/2 && r.passed >= d.shortcut+minLead:
		d.score += voteWeight * (1 - d.score)
	case (r.queued && wait >= minWait) || d.standing >= standingProbes:
		d.score -= voteWeight * d.score
		d.doubts++
	case !d.queue.isolates():
		d.score -= fade * d.score
	}
	switch {
	case !d.queue.isolates() && d.score > separateScore && now >= d.restUntil:
		d.queue, d.foundAt = Separate, now
	case d.queue.isolates() && d.score < sharedScore:
		if d.rest = min(max(2*d.rest, minRest), maxRest); now-d.foundAt > trial {
			d.rest = 0
		}
		d.queue, d.restUntil, d.shortcut = Shared, now+d.rest, unknown
	case d.queue == Unknown && d.score < sharedScore && float64(d.doubts)*voteWeight > separateScore:
		d.queue = Shared
	}
}
