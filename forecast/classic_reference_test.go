package forecast

import (
	"math"
	"slices"
	"testing"
	"time"
)

// This file restates section 3 of the paper with dense matrices and no
// shortcuts, and shares no code or constants with the engine.
const (
	referenceRates   = 256
	referenceSeconds = 0.02
	referenceCounts  = 260 // more packets than eight ticks can bring
	referenceGrid    = 1000.0 / (referenceRates - 1)
)

type matrix [][]float64

func newMatrix(rows, columns int, cell func(row, column int) float64) matrix {
	m := make(matrix, rows)
	for row := range m {
		for column := range columns {
			m[row] = append(m[row], cell(row, column))
		}
	}
	return m
}

// mix returns the normalised sum of the rows, each with its weight.
func (m matrix) mix(weights []float64) []float64 {
	sum := make([]float64, len(m[0]))
	for row, weight := range weights {
		for column, x := range m[row] {
			sum[column] += weight * x
		}
	}
	return normalised(sum)
}

func normalised(weights []float64) []float64 {
	total := 0.0
	for _, weight := range weights {
		total += weight
	}
	for i := range weights {
		weights[i] /= total
	}
	return weights
}

// referenceMotion is the weight with which one rate becomes another in a tick.
func referenceMotion(from, to int) float64 {
	below := func(edge float64) float64 {
		return (1 + math.Erf((edge-float64(from))*referenceGrid/(200*math.Sqrt(2*referenceSeconds)))) / 2
	}
	low, high := below(float64(to)-0.5), below(float64(to)+0.5)
	switch to {
	case 0:
		low = 0
	case referenceRates - 1:
		high = 1
	}
	switch stay := math.Exp(-referenceSeconds); {
	case from > 0:
		return high - low
	case to == 0:
		return (high - low) * stay
	default:
		return (high - low) * (1 - stay)
	}
}

func referencePoisson(rate, packets int) float64 {
	mean := float64(rate) * referenceGrid * referenceSeconds
	return math.Pow(mean, float64(packets)) * math.Exp(-mean) / math.Gamma(float64(packets+1))
}

// referenceTotals returns, for each tick and starting rate, the distribution of the packets so far.
func referenceTotals(motion, poisson matrix) (totals [8]matrix) {
	for start := range referenceRates {
		rates, total := make([]float64, referenceRates), []float64{1}
		rates[start] = 1
		for tick := range totals {
			sum := make([]float64, referenceCounts)
			for added, chance := range poisson.mix(rates) {
				for before := 0; before < len(total) && before+added < len(sum); before++ {
					sum[before+added] += total[before] * chance
				}
			}
			total, rates = sum, motion.mix(rates)
			totals[tick] = append(totals[tick], total)
		}
	}
	return totals
}

func TestClassicMatchesAPlainReference(t *testing.T) {
	motion, poisson := newMatrix(referenceRates, referenceRates, referenceMotion), newMatrix(referenceRates, 64, referencePoisson)
	totals := referenceTotals(motion, poisson)
	// A steady link, a climb to the top rate, a fade, an outage and a ragged recovery.
	arrivals := slices.Concat(slices.Repeat([]int{6}, 20), []int{8, 10, 13, 16, 18}, slices.Repeat([]int{20, 22}, 10),
		[]int{17, 14, 11, 9, 6, 4, 2, 1}, make([]int, 25), slices.Repeat([]int{1, 0, 3, 7, 2, 0, 5}, 5))

	for _, confidence := range []float64{0.95, 0.5, 0.05} {
		e, now := NewClassic(confidence, 0), time.Duration(0)
		belief := slices.Repeat([]float64{1}, referenceRates)
		for step, packets := range arrivals {
			belief = motion.mix(belief)
			for rate := range belief {
				belief[rate] *= poisson[rate][packets]
			}
			now = feedTicks(e, now, 1, packets)
			for tick, bytes := range e.Forecast(now) {
				chances, got := totals[tick].mix(normalised(belief)), bytes/1500
				fewer := 0.0
				for _, chance := range chances[:got] {
					fewer += chance
				}
				// The engine cuts off far tails, which moves a chance by less than this.
				const slack = 1e-3
				if risk := 1 - confidence; fewer > risk+slack || fewer+chances[got] < risk-slack {
					t.Fatalf("confidence %v, step %d, tick %d: %d packets cover the chances from %.4f to %.4f",
						confidence, step, tick+1, got, fewer, fewer+chances[got])
				}
			}
		}
	}
}
