package calllane

import "time"

const (
	// rippleSpan is how long the transfers outrun the link. The probe leaves near the end of that.
	rippleSpan = 10 * ms
	// A series has seriesRipples, fastProbe apart: twice the probes that a finding takes.
	seriesRipples = 10
	// The rest after a series starts at minRippleRest, and doubles up to maxRippleRest.
	minRippleRest, maxRippleRest = 2 * time.Second, time.Minute
)

// A ripple is a queue of about 15 ms that the transfers make for a probe to race. Their pace beside
// an adaptive call makes none, so on a steady link the probes would overtake by too little to count.
// Ripples come in series, ever more seldom, because reordering also lets probes overtake.
type ripples struct {
	made        int
	dueAt, rest time.Duration
}

// take reports whether a ripple is due, and if so counts it as made.
func (r *ripples) take(now time.Duration) bool {
	if now < r.dueAt {
		return false
	}
	r.dueAt = now + fastProbe
	if r.made++; r.made%seriesRipples == 0 {
		r.rest = min(max(2*r.rest, minRippleRest), maxRippleRest)
		r.dueAt += r.rest
	}
	return true
}
