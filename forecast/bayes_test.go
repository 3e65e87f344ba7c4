package forecast

import (
	"math"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"pgregory.net/rapid"

	"sprouttunnel/internal/proptest"
)

func tuned(confidence float64) Tuning {
	return Tuning{Confidence: confidence, Wander: 0.5, Headroom: 2, Slack: 5 * time.Millisecond}
}

// saturate feeds an engine a backlogged link of rate bytes a second, and
// returns the time at the end and the rate forecast.
func saturate(e Engine, now time.Duration, rate float64, d time.Duration) (time.Duration, float64) {
	size := max(1500, int(rate/1e4))
	gap := time.Duration(float64(size) / rate * float64(time.Second))
	var f Forecast
	for end, reportAt := now+d, now; now < end; {
		now += gap
		e.Observe(Arrival{At: now, Bytes: size, Queued: gap + 50*time.Millisecond})
		if now >= reportAt {
			f, reportAt = e.Forecast(now), now+Tick/2
		}
	}
	return now, float64(f[Ticks-1]) / Life.Seconds()
}

func TestBayesFindsAnyRateAndFollowsAStep(t *testing.T) {
	for _, mbps := range []float64{0.3, 5, 100, 1000} {
		e, now := NewBayes(tuned(0.5), 0), time.Duration(0)
		for _, rate := range []float64{mbps * 125e3, mbps * 125e3 * 4, mbps * 125e3} {
			var got float64
			if now, got = saturate(e, now, rate, 2*time.Second); math.Abs(got/rate-1) > 0.15 {
				t.Errorf("forecast %.0f bytes a second on a link of %.0f", got, rate)
			}
		}
	}
}

func TestBayesIsMoreCautiousWithMoreConfidence(t *testing.T) {
	last := math.Inf(1)
	for _, confidence := range []float64{0.05, 0.5, 0.95} {
		e, rng := NewBayes(tuned(confidence), 0), rand.New(rand.NewPCG(1, 1))
		var f Forecast
		for now := time.Duration(0); now < 2*time.Second; f = e.Forecast(now) {
			now += time.Duration(rng.ExpFloat64() * 2e6)
			e.Observe(Arrival{At: now, Bytes: 1500, Queued: time.Second})
		}
		if got := float64(f[Ticks-1]); got >= last {
			t.Errorf("confidence %v forecasts %v, after %v", confidence, got, last)
		} else {
			last = got
		}
	}
}

func TestBayesRemembersTheRateThroughIdleness(t *testing.T) {
	e := NewBayes(tuned(0.5), 0)
	now, before := saturate(e, 0, 5e6, time.Second)
	now += time.Hour
	e.Observe(Arrival{At: now, Bytes: 100, Queued: 20 * time.Millisecond})
	if f := e.Forecast(now); float64(f[Ticks-1])/Life.Seconds() < 0.8*before {
		t.Errorf("the forecast fell from %.0f bytes a second to %v", before, f)
	}
}

func TestBayesRecoversFromAnyInput(t *testing.T) {
	proptest.Check(t, func(t *rapid.T) {
		e, now := NewBayes(tuned(rapid.SampledFrom([]float64{math.NaN(), -1, 0.5, 2}).Draw(t, "confidence")), 0), time.Duration(0)
		for range rapid.IntRange(0, 50).Draw(t, "arrivals") {
			at := now + time.Duration(rapid.Int64Range(-1e10, 1e14).Draw(t, "gap"))
			now = max(now, at)
			e.Observe(Arrival{At: at, Bytes: rapid.Int().Draw(t, "bytes"), Queued: time.Duration(rapid.Int64().Draw(t, "queued"))})
			if f := e.Forecast(now); f[0] <= 0 || !slices.IsSorted(f[:]) {
				t.Fatalf("forecast %v", f)
			}
		}
		if _, got := saturate(e, now, 1e6, 3*time.Second); got < 0.4e6 || got > 2.5e6 {
			t.Fatalf("forecast %.0f bytes a second on a link of a million", got)
		}
	})
}

func BenchmarkBayesStep(b *testing.B) {
	e := NewBayes(tuned(0.65), 0)
	for now := time.Duration(0); b.Loop(); now += Tick / 2 {
		e.Observe(Arrival{At: now, Bytes: 15000, Queued: Tick})
		e.Forecast(now)
	}
}

// Frames of six packets cross a fast link and then wait 25 ms, as under a radio that delays everything for a while.
func TestBayesDoesNotTakeMereDelayForASlowLink(t *testing.T) {
	const rate, sent = 5e6, 6 * 1500 / 0.02
	e := NewBayes(tuned(0.8), 0)
	now, _ := saturate(e, 0, rate, time.Second)
	var f Forecast
	for end := now + 3*time.Second; now < end; now += Tick {
		for i := range 6 {
			behind := time.Duration(i*1500) * time.Second / rate
			e.Observe(Arrival{At: now + Tick + behind, Bytes: 1500, Queued: 25*time.Millisecond + behind})
		}
		f = e.Forecast(now)
	}
	if got := float64(f[Ticks-1]) / Life.Seconds(); got < 3*sent {
		t.Errorf("the forecast fell to %.0f bytes a second, of which %.0f are sent", got, sent)
	}
}
