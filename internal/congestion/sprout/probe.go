package sprout

import (
	"math/rand/v2"
	"time"

	"sprouttunnel/internal/congestion/control"
	"sprouttunnel/internal/ring"
)

const (
	// probeEvery is the mean time between probes while a rival is suspected.
	probeEvery = 100 * ms
	// A probe's pause is at least minPause, which timers can keep to. It is at most
	// maxPause, since a call waits it out too, unless the queue is many times as long.
	minPause, maxPause = 5 * ms, 30 * ms
)

// A pause is the time between two markers, on the sender's clock.
type pause struct {
	from, to time.Duration
	// drains is set if the pause is meant to empty the queue.
	drains bool
}

// An echo is what became of a pause on its way.
type echo struct {
	pause
	// gap is the time between the markers' arrivals, and queued how long the second waited.
	gap, queued time.Duration
}

// A prober sends a marker, pauses, and sends another. Markers are tiny, and the
// receiver reports on each at once, so the sender learns how far apart they arrived.
type prober struct {
	// markers counts those of the present pause that have yet to leave.
	markers int
	present pause
	// pauses are those on their way. The first marker of the oldest arrived at beganAt, if began is set.
	pauses  ring.Queue[pause]
	began   bool
	beganAt time.Duration
	echo    echo
	rng     rand.PCG
}

func (p *prober) start(now, length time.Duration, drains bool) {
	p.markers, p.present = 2, pause{now, now + length, drains}
}

// probe starts a probe if one is due. Its pause is a small part of the delay, so that it costs a call little.
func (p *prober) probe(now time.Duration, path *path, suspected bool) {
	rest := max(probeEvery/2, 2*path.packetTime(), path.queued/8)
	if !suspected {
		rest *= 6 // each probe costs a transfer a little
	}
	if now-p.present.to < rest {
		return
	}
	// Reports arrive in step with a rival's acknowledgements, and so with its bursts. A probe must not.
	wait := time.Duration(p.rng.Uint64() % uint64(probeEvery))
	p.start(now+wait, max(min(path.queued/4, maxPause), min(path.queued/8, 4*maxPause), minPause), false)
}

func (p *prober) markerAt() time.Duration {
	return [...]time.Duration{control.Never, p.present.to, p.present.from}[p.markers]
}

func (p *prober) markerSent(now time.Duration) {
	if p.markers--; p.markers == 1 {
		p.present.from, p.present.to = now, now+p.present.to-p.present.from
		p.pauses.Push(pause{now, control.Never, p.present.drains})
	} else {
		p.present.to = now
		*p.pauses.At(p.pauses.Len() - 1) = p.present
	}
}

// observe takes a report, and returns the pause that it ends, or nil. The result is valid until the next call.
func (p *prober) observe(r *control.Report) (e *echo) {
	sent, arrived := r.SentAt+minSleep/4, r.SentAt+r.Queued // timestamps are rounded down
	for p.pauses.Len() > 0 && p.pauses.At(0).from <= sent {
		// Markers that arrive together draw one report, and so leave no gap.
		if !p.began {
			p.began, p.beganAt = true, arrived
		}
		if p.pauses.At(0).to > sent {
			break
		}
		p.echo, p.began = echo{p.pauses.Pop(), arrived - p.beganAt, r.Queued}, false
		e = &p.echo
	}
	return e
}
