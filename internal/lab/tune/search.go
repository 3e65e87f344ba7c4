package tune

import (
	"fmt"
	"io"
	"math"
	"math/rand/v2"

	"gonum.org/v1/gonum/mat"

	"sprouttunnel/internal/congestion/sprout"
)

const (
	// trialsPerRound is how many random neighbours are played before the models are fitted again.
	trialsPerRound = 8
	// trialSpread is how far a neighbour's knobs lie from the centre's, as a natural logarithm.
	trialSpread = 0.2
	// ridge shrinks slopes that few trials support, and stepCost keeps a step where the models hold.
	ridge    = 0.05
	stepCost = 1.5
)

// A trial is a point, as steps from the start, and the shortfall of each goal there.
type trial struct{ steps, shortfalls []float64 }

// loss is near zero for a goal that is safely met, and grows with a miss.
func loss(shortfalls []float64) (sum float64) {
	for _, s := range shortfalls {
		sum += math.Log1p(math.Exp(min(s+1, 30)))
	}
	return sum
}

// Search improves on the parameters for so many rounds, and returns the best that it played.
//
// One play of a suite takes many seconds but yields dozens of figures. So each
// figure gets a linear model of its own, and the centre moves to where the
// models promise the least loss (a response-surface method).
func Search(suite Suite, start sprout.Params, rounds int, seed uint64, log io.Writer) (sprout.Params, error) {
	rng := rand.New(rand.NewPCG(seed, 0))
	centre := make([]float64, len(knobs))
	best, minLoss := start, math.Inf(1)
	var trials []trial
	play := func(steps []float64) error {
		params := scaled(start, steps)
		scores, err := suite.Score(params)
		if err != nil {
			return err
		}
		t := trial{steps: steps}
		for _, s := range scores {
			t.shortfalls = append(t.shortfalls, s.Shortfall())
		}
		trials = append(trials, t)
		if l := loss(t.shortfalls); l < minLoss {
			best, minLoss = params, l
			fmt.Fprintf(log, "trial %d: loss %.2f with %s\n", len(trials), l, Format(params))
		}
		return nil
	}
	for range rounds {
		if err := play(centre); err != nil {
			return best, err
		}
		for range trialsPerRound {
			steps := make([]float64, len(knobs))
			for i := range steps {
				steps[i] = centre[i] + trialSpread*float64(2*rng.IntN(2)-1)
			}
			if err := play(steps); err != nil {
				return best, err
			}
		}
		models, err := fit(trials, centre)
		if err != nil {
			return best, err
		}
		centre = descend(models, centre)
	}
	err := play(centre)
	return best, err
}

// fit returns a column for each goal: its slope along each knob, then its value at the centre.
func fit(trials []trial, centre []float64) (*mat.Dense, error) {
	n := len(centre)
	inputs, outputs := mat.NewDense(len(trials)+n, n+1, nil), mat.NewDense(len(trials)+n, len(trials[0].shortfalls), nil)
	for row, t := range trials {
		var distance float64
		for i := range centre {
			step := t.steps[i] - centre[i]
			distance += step * step / float64(n)
		}
		weight := 1 / (1 + distance/(4*trialSpread*trialSpread))
		for i := range centre {
			inputs.Set(row, i, weight*(t.steps[i]-centre[i]))
		}
		inputs.Set(row, n, weight)
		for goal, s := range t.shortfalls {
			outputs.Set(row, goal, weight*s)
		}
	}
	for i := range n {
		inputs.Set(len(trials)+i, i, math.Sqrt(ridge))
	}
	var models mat.Dense
	if err := models.Solve(inputs, outputs); err != nil {
		return nil, fmt.Errorf("fit the trials: %w", err)
	}
	return &models, nil
}

// descend minimises the models' loss, which is convex, one knob at a time.
func descend(models *mat.Dense, centre []float64) []float64 {
	n := len(centre)
	step := mat.NewVecDense(n+1, nil)
	step.SetVec(n, 1)
	cost := func() float64 {
		var shortfalls mat.VecDense
		shortfalls.MulVec(models.T(), step)
		return loss(shortfalls.RawVector().Data) + stepCost*mat.Dot(step, step)
	}
	least := cost()
	for improved := true; improved; {
		improved = false
		for i := range n {
			for _, nudge := range []float64{-0.005, 0.005} {
				before := step.AtVec(i)
				step.SetVec(i, before+nudge)
				if c := cost(); c < least && math.Abs(before+nudge) <= trialSpread {
					least, improved = c, true
				} else {
					step.SetVec(i, before)
				}
			}
		}
	}
	next := make([]float64, n)
	for i := range next {
		next[i] = centre[i] + step.AtVec(i)
	}
	return next
}
