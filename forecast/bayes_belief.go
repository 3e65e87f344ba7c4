package forecast

import (
	"math"
	"time"
)

const (
	// The rates are spaced evenly in their logarithm, 15% apart.
	binsPerOctave = 5
	bins          = 20 * binsPerOctave
	lowestRate    = 2500.0 // bytes a second
	binWidth      = math.Ln2 / binsPerOctave

	// jumpRate is how many times a second the rate leaps: out of a fade, or to another cell.
	jumpRate = 0.4
	// novelty is the share of leaps that land anywhere; the rest return to a usual rate.
	novelty = 0.05
	// usualMemory is how far back the usual rates are remembered.
	usualMemory = 3 * time.Second
	// outlier is the likelihood left to any rate by any one step, so that one
	// outage, or the burst that ends it, does not decide alone.
	outlier = 0.2
)

var binRates = func() (rates [bins]float64) {
	for i := range rates {
		rates[i] = lowestRate * math.Exp(float64(i)*binWidth)
	}
	return rates
}()

// A belief is a probability distribution over the link's rate.
type belief struct {
	// now and usual each sum to one; usual is the average of now over age.
	now, usual [bins]float64
	age        time.Duration
}

// newBelief is unsure by a factor of four or five either way.
func newBelief(centre float64) (b belief) {
	const spread = 1.5
	for i, rate := range binRates {
		z := math.Log(rate/centre) / spread
		b.now[i] = math.Exp(-z * z / 2)
	}
	b.normalize()
	b.usual = b.now
	return b
}

// evolve lets the rate wander and leap for d.
func (b *belief) evolve(d time.Duration, wander float64) {
	// A pass moves at most a third to each neighbour; beyond five, leaps cover the rest.
	const mostPerPass, mostPasses = 1.0 / 3, 5
	spread := min(wander*d.Seconds()/(2*binWidth*binWidth), mostPasses*mostPerPass)
	for ; spread > 0; spread -= mostPerPass {
		move, below := min(spread, mostPerPass), b.now[0]
		for i, p := range b.now {
			b.now[i] = p + move*(below+b.now[min(i+1, bins-1)]-2*p)
			below = p
		}
	}
	leap := min(jumpRate*d.Seconds(), 0.5)
	for i := range b.now {
		b.now[i] += leap * (b.usual[i]*(1-novelty) + novelty/bins - b.now[i])
	}
}

// observe weighs the belief by the Poisson likelihood of so many packets served
// at the rate seen. It favours no rate over enough: beyond that the traffic was
// too light to tell.
func (b *belief) observe(packets, seen, enough float64) {
	const negligible = -12 // far below outlier, so the exponential can be skipped
	ceiling := math.Log(enough/seen) - enough/seen
	lowest := math.Log(lowestRate / seen)
	for i, rate := range binRates {
		likelihood := outlier
		if log := packets * (lowest + float64(i)*binWidth - rate/seen - ceiling); log >= 0 {
			likelihood++
		} else if log > negligible {
			likelihood += math.Exp(log)
		}
		b.now[i] *= likelihood
	}
	b.normalize()
}

func (b *belief) normalize() {
	var sum float64
	for _, p := range &b.now {
		sum += p
	}
	for i := range b.now {
		b.now[i] /= sum
	}
}

// remember counts the present belief as having held for d.
func (b *belief) remember(d time.Duration) {
	d = min(d, usualMemory)
	b.age = min(b.age+d, usualMemory)
	weight := float64(d) / float64(b.age)
	for i := range b.usual {
		b.usual[i] += weight * (b.now[i] - b.usual[i])
	}
}

// quantile returns the rate that the link is under with probability q.
func (b *belief) quantile(q float64) float64 {
	for i, p := range &b.now {
		if q < p {
			return binRates[i] * math.Exp((q/p-0.5)*binWidth)
		}
		q -= p
	}
	return binRates[bins-1]
}
