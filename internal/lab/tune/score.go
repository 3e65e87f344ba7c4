// Package tune chooses the default controller's parameters in the simulator.
//
// A Suite is groups of runs, each with goals for its figures. Search fits the
// parameters to one suite, and a second that it never sees tells how well they
// carry over. The same inputs always give the same result.
package tune

import (
	"fmt"
	"math"
	"runtime"

	"golang.org/x/sync/errgroup"

	"sprouttunnel/internal/congestion/sprout"
	"sprouttunnel/internal/lab/sim"
)

// A Suite is the groups that are judged together.
type Suite []*Group

// A Group is runs whose figures are averaged and held against the same goals.
type Group struct {
	Name  string
	Runs  []Run
	Goals []Goal
}

// A Run is one scenario through the tunnel.
type Run struct {
	Name     string
	Scenario sim.Scenario
	// Upload makes the uplink the direction that figures describe.
	Upload bool
	// Reference, if set, is what ratios compare with. It is played once.
	Reference *sim.Scenario
	reference *sim.Result
}

// An outcome is a run's figures in the loaded direction and the reverse, and its reference's.
type outcome struct{ ours, reverse, theirs, theirReverse *sim.Direction }

// A Figure is one positive number about a run.
type Figure struct {
	Name string
	of   func(outcome) float64
	// arithmetic figures take that mean over a group, and the rest the geometric.
	arithmetic bool
}

// A Goal is a bound on a figure's mean.
type Goal struct {
	Figure
	Bound   float64
	AtLeast bool
	// Tolerance is the relative margin that counts as a safe one.
	Tolerance float64
}

// A Score is how a group did against one goal.
type Score struct {
	Group string
	Goal
	Mean float64
	// Values has the figure of each run.
	Values []float64
}

// Shortfall is by how many tolerances the goal is missed. It is negative when the goal is met.
func (s Score) Shortfall() float64 {
	shortfall := math.Log(s.Mean/s.Bound) / s.Tolerance
	if s.AtLeast {
		return -shortfall
	}
	return shortfall
}

// Score plays every run with the given parameters. It is not safe for concurrent use.
func (s Suite) Score(params sprout.Params) ([]Score, error) {
	var plays errgroup.Group
	plays.SetLimit(runtime.GOMAXPROCS(0))
	outcomes := make([][]outcome, len(s))
	for g, group := range s {
		outcomes[g] = make([]outcome, len(group.Runs))
		for i := range group.Runs {
			plays.Go(func() (err error) {
				if outcomes[g][i], err = group.Runs[i].play(params); err != nil {
					return fmt.Errorf("%s, %s: %w", group.Name, group.Runs[i].Name, err)
				}
				return nil
			})
		}
	}
	if err := plays.Wait(); err != nil {
		return nil, err
	}
	var scores []Score
	for g, group := range s {
		for _, goal := range group.Goals {
			scores = append(scores, goal.score(group.Name, outcomes[g]))
		}
	}
	return scores, nil
}

func (r *Run) play(params sprout.Params) (o outcome, err error) {
	if r.reference == nil {
		r.reference = new(sim.Result)
		if r.Reference != nil {
			if *r.reference, err = sim.Run(*r.Reference); err != nil {
				return o, err
			}
		}
	}
	scenario := r.Scenario
	scenario.Settings.Params = &params
	result, err := sim.Run(scenario)
	if r.Upload {
		return outcome{&result.Up, &result.Down, &r.reference.Up, &r.reference.Down}, err
	}
	return outcome{&result.Down, &result.Up, &r.reference.Down, &r.reference.Up}, err
}

func (g Goal) score(group string, outcomes []outcome) Score {
	// smallest keeps a run that delivered nothing from deciding a geometric mean alone.
	const smallest = 1e-3
	s := Score{Group: group, Goal: g}
	var sum, logs float64
	for _, o := range outcomes {
		value := max(g.of(o), smallest)
		s.Values, sum, logs = append(s.Values, value), sum+value, logs+math.Log(value)
	}
	if s.Mean = math.Exp(logs / float64(len(outcomes))); g.arithmetic {
		s.Mean = sum / float64(len(outcomes))
	}
	return s
}

var (
	bulkRatio    = Figure{Name: "bulk ratio", of: func(o outcome) float64 { return o.ours.BulkMbps / o.theirs.BulkMbps }}
	callRatio    = Figure{Name: "call p95 ratio", of: func(o outcome) float64 { return o.ours.CallP95Ms / o.theirs.CallP95Ms }}
	reverseRatio = Figure{Name: "reverse p95 ratio", of: func(o outcome) float64 { return o.reverse.CallP95Ms / o.theirReverse.CallP95Ms }}
	late         = Figure{Name: "call packets late", of: func(o outcome) float64 { return 1 - o.ours.CallInTime }, arithmetic: true}
	bulk         = Figure{Name: "bulk Mbit/s", of: func(o outcome) float64 { return o.ours.BulkMbps }}
	utilization  = Figure{Name: "utilization", of: func(o outcome) float64 { return o.ours.Utilization }}
	callP95      = Figure{Name: "call p95 ms", of: func(o outcome) float64 { return o.ours.CallP95Ms }}
	fetchP50     = Figure{Name: "fetch p50 ms", of: func(o outcome) float64 { return o.ours.FetchP50Ms }}
	power        = Figure{Name: "power", of: func(o outcome) float64 { return o.ours.Power }}
	crossRatio   = Figure{Name: "rival's ratio", of: func(o outcome) float64 { return o.ours.CrossMbps / o.theirs.CrossMbps }}
	siteRatio    = Figure{Name: "site p50 ratio", of: func(o outcome) float64 { return o.ours.SiteP50Ms / o.theirs.SiteP50Ms }}
	reverseP95   = Figure{Name: "reverse p95 ms", of: func(o outcome) float64 { return o.reverse.CallP95Ms }}
	callLost     = Figure{Name: "call packets lost", of: func(o outcome) float64 { return max(o.ours.CallLost, o.reverse.CallLost) }, arithmetic: true}
	pictureRatio = Figure{Name: "picture ratio", of: func(o outcome) float64 { return o.ours.PictureMbps / o.theirs.PictureMbps }}
	ageRatio     = Figure{Name: "age ratio", of: func(o outcome) float64 { return o.ours.PictureP95Ms / o.theirs.PictureP95Ms }}
	// movingRatio compares the shares of the time that the picture is not frozen.
	movingRatio = Figure{Name: "unfrozen ratio", of: func(o outcome) float64 { return (1 - o.ours.Frozen) / (1 - o.theirs.Frozen) }}
	// callAdded is at least 1 ms, so that it has a logarithm.
	callAdded = Figure{Name: "call p95 added ms", of: func(o outcome) float64 {
		return max(o.ours.CallP95Ms-o.theirs.CallP95Ms, o.reverse.CallP95Ms-o.theirReverse.CallP95Ms, 1)
	}}
)

func atLeast(f Figure, bound, tolerance float64) Goal {
	return Goal{Figure: f, Bound: bound, AtLeast: true, Tolerance: tolerance}
}

func atMost(f Figure, bound, tolerance float64) Goal {
	return Goal{Figure: f, Bound: bound, Tolerance: tolerance}
}
