package train

import (
	"context"
	"math"
	"runtime"
	"slices"
	"strconv"
	"time"

	"golang.org/x/sync/errgroup"

	"sprouttunnel/internal/congestion"
	"sprouttunnel/internal/congestion/remy"
)

const (
	// epochsPerSplit is the paper's K.
	epochsPerSplit = 4
	// minGain is the improvement, a thousandth of throughput, below which a
	// candidate only fits the noise of the specimens.
	minGain = 1e-3
	// medianSamples bounds the memories kept to find a median.
	medianSamples = 1 << 16
)

// startingAction is that of the paper's first and only rule.
var startingAction = remy.Action{Multiple: 1, Increment: 1, IntervalMS: 0.01}

// A search is the optimiser between two steps, plus the scores found so far in
// the step under way. A step that is run again finds those and does not repeat them.
type search struct {
	problem *Problem
	table   *remy.Table
	state
}

func newSearch(p *Problem) (*search, error) {
	table, err := remy.Uniform(startingAction)
	return &search{problem: p, table: table}, err
}

// step improves the most-used rule that this epoch has not yet improved. When
// there is none it starts the next epoch, and every Kth time splits a rule.
func (s *search) step(ctx context.Context) error {
	networks := make([]*network, s.problem.Networks)
	for i := range networks {
		networks[i] = s.problem.network(s.Steps, i)
	}
	use, err := s.measureUse(ctx, networks)
	if err != nil {
		return err
	}
	if use.mostUsed(s.Improved) < 0 {
		if (s.Epoch+1)%epochsPerSplit == 0 {
			if err := s.split(networks, use); err != nil {
				return err
			}
		}
		s.Epoch, s.Improved = s.Epoch+1, nil
		return s.step(ctx)
	}
	rule := use.mostUsed(s.Improved)
	if err := s.improve(ctx, rule, networks, use); err != nil {
		return err
	}
	s.Steps, s.Improved, s.Tried = s.Steps+1, append(s.Improved, rule), nil
	return nil
}

// A usage is how the present table fares on each network.
type usage struct {
	scores []Score
	counts [][]int // by network, then by rule
	totals []int   // by rule
}

func (s *search) measureUse(ctx context.Context, networks []*network) (*usage, error) {
	rules := len(s.table.Rules())
	use := &usage{scores: make([]Score, len(networks)), counts: make([][]int, len(networks)), totals: make([]int, rules)}
	err := onAllCores(ctx, len(networks), func(i int) {
		use.counts[i] = make([]int, rules)
		use.scores[i] = networks[i].run(remyWith(s.table, func(rule int, _ remy.Memory) { use.counts[i][rule]++ }))
	})
	for _, counts := range use.counts {
		for rule, count := range counts {
			use.totals[rule] += count
		}
	}
	return use, err
}

// mostUsed returns -1 if no rule but those excepted was used.
func (u *usage) mostUsed(except []int) int {
	most, maxUses := -1, 0
	for rule, uses := range u.totals {
		if uses > maxUses && !slices.Contains(except, rule) {
			most, maxUses = rule, uses
		}
	}
	return most
}

// improve moves a rule's action to the best of its neighbours until none is better.
func (s *search) improve(ctx context.Context, rule int, networks []*network, use *usage) error {
	best := trial{s.table.Rules()[rule].Action, meanScore(use.scores).Objective(s.problem.Delta)}
	for {
		trials, err := s.try(ctx, rule, neighbours(best.Action), networks, use)
		if err != nil {
			return err
		}
		previous := best
		for _, t := range trials {
			if t.Objective > max(best.Objective, previous.Objective+minGain) {
				best = t
			}
		}
		if best == previous {
			s.Objective = best.Objective
			s.table, err = s.table.WithAction(rule, best.Action)
			return err
		}
	}
}

// try scores actions for one rule. Those that finish are remembered even if it is interrupted.
func (s *search) try(ctx context.Context, rule int, actions []remy.Action, networks []*network, use *usage) ([]trial, error) {
	trials, fresh := make([]trial, len(actions)), make([]bool, len(actions))
	err := onAllCores(ctx, len(actions), func(i int) {
		if known := slices.IndexFunc(s.Tried, func(t trial) bool { return t.Action == actions[i] }); known >= 0 {
			trials[i] = s.Tried[known]
			return
		}
		table, err := s.table.WithAction(rule, actions[i])
		if err != nil { // beyond the limits of a table
			trials[i].Objective = math.Inf(-1)
			return
		}
		scores := slices.Clone(use.scores)
		for n, network := range networks {
			if ctx.Err() != nil {
				return
			}
			// A network that never reaches the rule runs as it did.
			if use.counts[n][rule] > 0 {
				scores[n] = network.run(remyWith(table, nil))
			}
		}
		trials[i], fresh[i] = trial{actions[i], meanScore(scores).Objective(s.problem.Delta)}, true
	})
	for i, t := range trials {
		if fresh[i] {
			s.Tried = append(s.Tried, t)
		}
	}
	return trials, err
}

// neighbours returns the paper's "roughly 100" candidates: every combination
// of a small and an eightfold step, either way, in each part of the action.
func neighbours(a remy.Action) []remy.Action {
	around := func(value, step float64) []float64 {
		values := []float64{value}
		for _, steps := range []float64{-1, 1, -8, 8} {
			values = append(values, math.Round((value+steps*step)*100)/100)
		}
		return values
	}
	var actions []remy.Action
	for _, multiple := range around(a.Multiple, 0.01) {
		for _, increment := range around(a.Increment, 0.25) {
			for _, interval := range around(a.IntervalMS, 0.08) {
				actions = append(actions, remy.Action{Multiple: multiple, Increment: increment, IntervalMS: interval})
			}
		}
	}
	return actions[1:]
}

// split cuts the most-used rule into eight at the median memory that triggers it.
func (s *search) split(networks []*network, use *usage) (err error) {
	rule, rules := use.mostUsed(nil), s.table.Rules()
	pieces := []remy.Rule{rules[rule]}
	for signal, at := range s.medianMemory(rule, networks, use.totals[rule]) {
		low, high := rules[rule].Low[signal], rules[rule].High[signal]
		if at <= low || at >= high {
			at = (low + high) / 2
		}
		if at <= low || at >= high {
			continue // too narrow to cut again
		}
		for i, whole := range pieces {
			pieces[i].Region, whole.Region = whole.Cut(signal, at)
			pieces = append(pieces, whole)
		}
	}
	if rules = slices.Replace(rules, rule, rule+1, pieces...); len(rules) <= remy.MaxRules {
		s.table, err = remy.New(rules)
	}
	return err
}

func (s *search) medianMemory(rule int, networks []*network, uses int) remy.Memory {
	var samples [remy.Signals][]float64
	stride, seen := uses/medianSamples+1, 0
	sample := remyWith(s.table, func(used int, m remy.Memory) {
		if used != rule {
			return
		}
		if seen%stride == 0 {
			for signal, value := range m {
				samples[signal] = append(samples[signal], value)
			}
		}
		seen++
	})
	for _, n := range networks {
		n.run(sample)
	}
	var median remy.Memory
	for signal, values := range samples {
		slices.Sort(values)
		// Five digits keep the file readable.
		median[signal], _ = strconv.ParseFloat(strconv.FormatFloat(values[len(values)/2], 'g', 5, 64), 64)
	}
	return median
}

func remyWith(table *remy.Table, watch func(rule int, m remy.Memory)) newController {
	return func(now time.Duration) congestion.Controller { return congestion.NewRemy(table, now, watch) }
}

// onAllCores does jobs 0 to n-1, or as many as it can before ctx ends.
func onAllCores(ctx context.Context, n int, job func(i int)) error {
	var group errgroup.Group
	group.SetLimit(runtime.GOMAXPROCS(0))
	for i := 0; i < n && ctx.Err() == nil; i++ {
		group.Go(func() error { job(i); return nil })
	}
	_ = group.Wait() // no job fails
	return ctx.Err()
}
