package sprout

import "time"

const (
	// probeWeight is what one probe counts for in the foreign share.
	probeWeight = 0.15
	// A rival has come when the foreign share passes rivalShare, and gone when it falls under goneShare.
	rivalShare, goneShare = 0.35, 0.07
	// A probe that meets no queue counts as emptyDoubt of the share. A rival in a small buffer empties it after each loss.
	emptyDoubt = 0.9
	// squeezeRatio is the part of the sustained rate under which we count as losing the link.
	squeezeRatio = 0.9
)

// A foreignShare estimates how much of the path's delay is not our own queue.
//
// A queue of our own closes up a pause in our sending, however slow the link has
// become. Other traffic fills the pause and keeps it open, and so does a longer
// path. The share of a pause that comes out at the far end is thus the foreign share.
type foreignShare struct {
	// share follows the last few probes, and lasting three times as many.
	share, lasting float64
	// rival is set while other traffic holds the queue.
	rival bool
}

// observe follows each report. It takes the delay budget, and the echo of a probe if the report ends one.
func (f *foreignShare) observe(p *path, e *echo, budget, elapsed time.Duration) {
	least := p.noise() + minPause
	if e != nil {
		var open float64
		// A pause also stays open if the queue runs empty during it, so both markers must have waited.
		if length := e.to - e.from; min(e.queued, e.queued-e.gap+length) > least {
			open = min(ratio(e.gap, length), 1)
		} else if f.rival {
			open = emptyDoubt * f.share
		}
		f.share += probeWeight * (open - f.share)
		f.lasting += probeWeight / 3 * (open - f.lasting)
	}
	// A rival's queue stands, while a fading radio's comes and goes.
	if !f.rival && p.queued <= least {
		f.share *= 1 - ratio(elapsed, 2*floorSpan)
	}
	// On a slow link a few pauses in a row stay open by chance. A real rival also takes something from us.
	squeezed := p.queued > budget || p.rate < squeezeRatio*p.sustained
	f.rival = (f.share > rivalShare && squeezed) || (f.rival && f.suspected())
}

// suspected reports whether a recent probe has found other traffic.
func (f *foreignShare) suspected() bool { return f.share > goneShare }

// outweighed reports whether a rival has long had much of the queue.
func (f *foreignShare) outweighed() bool { return f.rival && f.lasting > rivalShare }
