package sim

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"sprouttunnel/internal/lab/link"
	"sprouttunnel/internal/lab/trace"
	"sprouttunnel/internal/session"
)

// twoLinks returns a call and a download, for 12 s, over two steady downlinks.
func twoLinks(mode session.Mode, first, second float64, secondDelay time.Duration) Scenario {
	s := New(trace.Constant(first), trace.Constant(12))
	s.Warmup, s.Duration, s.Multipath = 3*time.Second, 12*time.Second, mode
	s.Second = &SecondLink{
		Down: link.Config{Trace: trace.Constant(second), Delay: secondDelay},
		Up:   link.Config{Trace: trace.Constant(12), Delay: secondDelay},
	}
	return s
}

func TestACallSurvivesADeadFirstLink(t *testing.T) {
	span := []link.Span{{From: 7 * time.Second, To: 11 * time.Second}}
	for name, fault := range map[string]func(*link.Config){
		"blackout": func(c *link.Config) { c.Blackouts = span },
		"outage":   func(c *link.Config) { c.Outages = span },
	} {
		for mode, worstMs := range map[session.Mode]float64{session.Failover: 1000, session.Calls: 150, session.Bond: 150} {
			r := play(t, withoutLane(twoLinks(mode, 20, 10, 20*time.Millisecond).WithLinks(fault)))
			what := fmt.Sprintf("%v in a %s: ", mode, name)
			atMost(t, what+"the call's longest stall", max(r.Down.CallWorstMs, r.Up.CallWorstMs), worstMs)
			atLeast(t, what+"the download", r.Down.BulkMbps, 11)
		}
	}
}

func TestASecondLinkCarriesOnlyWhatItsModeSays(t *testing.T) {
	atMost(t, "a standby's Mbit/s", play(t, twoLinks(session.Failover, 20, 10, 20*time.Millisecond)).Down.Wire2Mbps, 0.001)
	r := play(t, twoLinks(session.Calls, 20, 10, 20*time.Millisecond))
	atLeast(t, "the copies' Mbit/s", r.Down.Wire2Mbps, r.Down.CallMbps)
	atMost(t, "the copies' Mbit/s", max(r.Down.Wire2Mbps, r.Up.Wire2Mbps), 0.8)
}

func TestABondAddsRatesAndIgnoresALinkThatWouldHoldItBack(t *testing.T) {
	for _, c := range []struct {
		first, second, want float64
		delay               time.Duration
	}{{20, 10, 24, 45 * time.Millisecond}, {50, 1, 42, 150 * time.Millisecond}} {
		down := play(t, twoLinks(session.Bond, c.first, c.second, c.delay)).Down
		atLeast(t, "the download", down.BulkMbps, c.want)
		atMost(t, "the call's p95", down.CallP95Ms, 60)
	}
}

func TestRepairKeepsALossyLinkUseful(t *testing.T) {
	for loss, want := range map[float64]float64{0.01: 15, 0.03: 13} {
		s := New(trace.Constant(20), trace.Constant(12)).WithLinks(func(c *link.Config) { c.Loss = loss })
		r := play(t, s)
		atLeast(t, "the download", r.Down.BulkMbps, want)
		atLeast(t, "the share in time", min(r.Down.CallInTime, r.Up.CallInTime), 0.995)
		atMost(t, "the call's p95", r.Down.CallP95Ms, 70)
	}
}

func TestRandomLossIsToldFromARadiosDelay(t *testing.T) {
	radio, err := link.ParseRadio("nr")
	if err != nil {
		t.Fatal(err)
	}
	var mean float64
	for seed := range uint64(4) {
		s := New(trace.Constant(20), trace.Constant(10)).WithLinks(func(c *link.Config) { c.Loss, c.Radio = 0.01, radio })
		s.Seed, s.Duration = seed, 20*time.Second
		mean += play(t, s).Down.BulkMbps / 4
	}
	atLeast(t, "the download", mean, 14)
}

func TestRandomLossIsNoPolicerOnAHostWithLateTimers(t *testing.T) {
	for seed := range uint64(4) {
		s := New(trace.Constant(20), trace.Constant(10)).WithLinks(func(c *link.Config) { c.Loss = 0.03 })
		s.Seed, s.Duration, s.Jitter = seed, 20*time.Second, 6*time.Millisecond
		atLeast(t, "the download", play(t, s).Down.BulkMbps, 13)
	}
}

func TestRepairTakesNothingFromARival(t *testing.T) {
	for name, queue := range map[string]func(*link.Config){
		"CoDel":            func(c *link.Config) { c.Queue = link.CoDel },
		"a shallow buffer": func(c *link.Config) { c.Buffer = 30_000 },
	} {
		s := steadyLink(t, 20, "call,download,cross").WithLinks(queue)
		s.Duration = 20 * time.Second
		atLeast(t, "the rival's Mbit/s under "+name, play(t, s).Down.CrossMbps, 7)
		s.Second, s.Multipath = twoLinks(session.Bond, 20, 5, 40*time.Millisecond).Second, session.Bond
		atLeast(t, "the same beside a bond", play(t, s).Down.CrossMbps, 7)
	}
}

func TestABondGainsOverALinkWithAShallowBuffer(t *testing.T) {
	s := twoLinks(session.Bond, 20, 5, 40*time.Millisecond).WithLinks(func(c *link.Config) { c.Buffer = 30_000 })
	s.Warmup = 8 * time.Second
	both := play(t, s).Down.BulkMbps
	s.Second = nil
	atLeast(t, "the download", both, play(t, s).Down.BulkMbps)
}

// anyLink draws a steady or a fading link.
func anyLink(t testing.TB, rng *rand.Rand) (l SecondLink, description string) {
	radio, err := link.ParseRadio([]string{"none", "lte", "nr"}[rng.IntN(3)])
	if err != nil {
		t.Fatal(err)
	}
	l.Down = link.Config{Delay: time.Duration(10+rng.IntN(70)) * time.Millisecond, Radio: radio, Loss: []float64{0, 0, 0, 0.01}[rng.IntN(4)]}
	l.Up = l.Down
	if description = "LTE"; rng.IntN(2) == 0 {
		l.Down.Trace, l.Up.Trace = trace.LTE(rng.Uint64())
	} else {
		mbps := float64(int(1) << rng.IntN(6))
		l.Down.Trace, l.Up.Trace, description = trace.Constant(mbps), trace.Constant(max(mbps/4, 1)), fmt.Sprint(mbps, " Mbit/s")
	}
	return l, fmt.Sprintf("%s, %v, grant %v, loss %v", description, l.Down.Delay, radio.Grant, l.Down.Loss)
}

func bondOf(first SecondLink, second *SecondLink) Scenario {
	s := New(nil, nil)
	s.Down, s.Up, s.Second, s.Multipath = first.Down, first.Up, second, session.Bond
	return s
}

// againstItsLinks returns the download, and the call's p95 down and up, of a bond
// and of whichever of its links alone is better at each.
func againstItsLinks(t testing.TB, first, second SecondLink, warmup, duration time.Duration) (both, best [3]float64) {
	t.Helper()
	run := func(l SecondLink, other *SecondLink) [3]float64 {
		s := bondOf(l, other)
		s.Loads[0].Mbps, s.Warmup, s.Duration = 0.2, warmup, duration
		r := play(t, s)
		return [3]float64{r.Down.BulkMbps, r.Down.CallP95Ms, r.Up.CallP95Ms}
	}
	a, b := run(first, nil), run(second, nil)
	return run(first, &second), [3]float64{max(a[0], b[0]), min(a[1], b[1]), min(a[2], b[2])}
}

// requireNoWorse has slack for the numbers' 0.5%, the call's copies and the phase of Cubic's cycle.
func requireNoWorse(t *testing.T, first, second SecondLink, warmup, duration time.Duration) {
	t.Helper()
	both, best := againstItsLinks(t, first, second, warmup, duration)
	atLeast(t, "the download", both[0], 0.98*best[0])
	atMost(t, "the call's p95 down", both[1], 1.05*best[1])
	atMost(t, "the call's p95 up", both[2], 1.1*best[2])
}

// BenchmarkBond reports ratios to the better link, over pairs that no test uses.
func BenchmarkBond(b *testing.B) {
	const pairs = 200
	var ratios [3][]float64
	for seed := range uint64(pairs) {
		rng := rand.New(rand.NewPCG(seed, 13))
		first, _ := anyLink(b, rng)
		second, _ := anyLink(b, rng)
		both, best := againstItsLinks(b, first, second, 5*time.Second, 20*time.Second)
		for i := range ratios {
			ratios[i] = append(ratios[i], both[i]/best[i])
		}
	}
	for i, name := range []string{"download", "call-down", "call-up"} {
		slices.Sort(ratios[i])
		for rank, at := range map[string]int{"least": 0, "p5": pairs / 20, "median": pairs / 2, "p95": pairs - 1 - pairs/20, "most": pairs - 1} {
			b.ReportMetric(ratios[i][at], name+"-"+rank)
		}
	}
}

func TestABondIsNoWorseThanItsBetterLink(t *testing.T) {
	for seed := range uint64(8) {
		rng := rand.New(rand.NewPCG(seed, 12))
		first, firstName := anyLink(t, rng)
		second, secondName := anyLink(t, rng)
		t.Run(firstName+" + "+secondName, func(t *testing.T) {
			t.Parallel()
			requireNoWorse(t, first, second, 10*time.Second, 20*time.Second)
		})
	}
}

func steadyPair(mbps float64, delay time.Duration) SecondLink {
	return SecondLink{
		Down: link.Config{Trace: trace.Constant(mbps), Delay: delay},
		Up:   link.Config{Trace: trace.Constant(min(max(mbps/2, 1), 12)), Delay: delay},
	}
}

func TestABondOfUnlikeLinksIsNoWorseThanTheBetter(t *testing.T) {
	for name, links := range map[string][2]SecondLink{
		"a fast link joins during slow start":   {steadyPair(10, 20*ms), steadyPair(50, 100*ms)},
		"a far link has yet to show its rate":   {steadyPair(40, 150*ms), steadyPair(10, 10*ms)},
		"acknowledgements could fill an uplink": {steadyPair(2, 20*ms), steadyPair(30, 60*ms)},
		"the near link is very slow":            {steadyPair(1, 20*ms), steadyPair(50, 150*ms)},
		"the same, and second":                  {steadyPair(50, 150*ms), steadyPair(1, 80*ms)},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			requireNoWorse(t, links[0], links[1], 5*time.Second, 12*time.Second)
		})
	}
}

func TestACrawlingLinkThatJoinsDoesNotMakeSlowStartOvershoot(t *testing.T) {
	s := bondOf(steadyPair(20, 20*ms), new(steadyPair(0.3, 50*ms)))
	s.Loads, s.Duration = []Load{{Kind: Download}}, 5*time.Second
	sent := play(t, s).Down.TCP
	atMost(t, "the share sent again", float64(sent.Retransmits)/float64(sent.Segments), 0.06)
}

func TestAFarLinkDoesNotSlowBrowsingBesideADownload(t *testing.T) {
	s := bondOf(steadyPair(10, 20*ms), nil)
	s.Loads, s.Duration = []Load{{Kind: Browse}, {Kind: Download}}, 12*time.Second
	alone := play(t, s).Down
	s.Second = new(steadyPair(20, 150*ms))
	both := play(t, s).Down
	atMost(t, "a fetch", both.FetchP50Ms, 1.05*alone.FetchP50Ms)
	atLeast(t, "the download", both.BulkMbps, 2*alone.BulkMbps)
}

func TestABondTakesBackALinkThatWasTooSlowToUse(t *testing.T) {
	var times []time.Duration
	for at := time.Duration(0); at < time.Minute; at += ms {
		if at >= 5*time.Second || at%(30*ms) == 0 {
			times = append(times, at)
		}
	}
	recovering, err := trace.New("0.4 Mbit/s, then 12", times)
	if err != nil {
		t.Fatal(err)
	}
	for name, loads := range map[string][]Load{"alone": {{Kind: Download}}, "beside a call": {{Kind: Call, Mbps: 0.1}, {Kind: Download}}} {
		s := bondOf(steadyPair(20, 20*ms), new(steadyPair(12, 30*ms)))
		s.Second.Down.Trace, s.Loads, s.Warmup, s.Duration = recovering, loads, 15*time.Second, 5*time.Second
		atLeast(t, "the download "+name, play(t, s).Down.BulkMbps, 26)
	}
}
