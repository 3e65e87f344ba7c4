package congestion

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"time"

	"sprouttunnel/internal/congestion/remy"
	"sprouttunnel/internal/congestion/sprout"
)

// Profiles lists the trade-offs between delay and throughput, promptest first.
var Profiles = []string{"latency", "balanced", "throughput"}

// The limits of the expert settings.
const (
	MinConfidence, MaxConfidence   = 0.01, 0.99
	MinDelayBudget, MaxDelayBudget = time.Millisecond, time.Second
	MinDelta, MaxDelta             = 0.01, 10.0
)

// Settings choose and tune a controller. The zero value of each field stands
// for its default. The client's settings govern both directions.
type Settings struct {
	Controller string
	Profile    string
	// Confidence is the probability that the link delivers at least the forecast.
	Confidence float64
	// DelayBudget is how long a packet may wait in the carrier's queue.
	DelayBudget time.Duration
	// Delta is Copa's δ.
	Delta float64
	// Window is the packets in flight of the fixed-window baseline.
	Window int
	// Rules is Remy's table; nil is the built-in one. It is local: each end
	// sends by its own, and no table or path ever crosses the network.
	Rules *remy.Table `json:"-"`
	// Params, if set, replaces the profile. It is local too, and serves the search for constants.
	Params *sprout.Params `json:"-"`
}

// SproutParams returns the profile's parameters, with the expert settings applied.
func (s Settings) SproutParams() sprout.Params {
	p := sprout.Profile(s.Profile)
	if s.Params != nil {
		p = *s.Params
	}
	p.Confidence = cmp.Or(s.Confidence, p.Confidence)
	if s.DelayBudget != 0 {
		p.FixBudget(s.DelayBudget)
	}
	return p
}

// Validate reports the first setting that is unknown or out of range.
func (s Settings) Validate() error {
	if _, err := Lookup(s.Controller); err != nil {
		return err
	}
	switch {
	case s.Profile != "" && !slices.Contains(Profiles, s.Profile):
		return fmt.Errorf("unknown profile %q: use one of %s", s.Profile, strings.Join(Profiles, ", "))
	case !zeroOrWithin(s.Confidence, MinConfidence, MaxConfidence):
		return fmt.Errorf("confidence %v is out of range: use %v to %v", s.Confidence, MinConfidence, MaxConfidence)
	case !zeroOrWithin(s.DelayBudget, MinDelayBudget, MaxDelayBudget):
		return fmt.Errorf("delay budget %v is out of range: use %v to %v", s.DelayBudget, MinDelayBudget, MaxDelayBudget)
	case !zeroOrWithin(s.Delta, MinDelta, MaxDelta):
		return fmt.Errorf("delta %v is out of range: use %v to %v", s.Delta, MinDelta, MaxDelta)
	case s.Window < 0:
		return fmt.Errorf("window %d is negative: use a number of packets", s.Window)
	}
	return nil
}

func zeroOrWithin[T float64 | time.Duration](v, low, high T) bool {
	return v == 0 || (v >= low && v <= high)
}
