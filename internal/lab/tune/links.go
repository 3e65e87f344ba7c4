package tune

import (
	"fmt"
	"math"
	"math/rand/v2"
	"path/filepath"
	"slices"
	"strconv"
	"time"

	"sprouttunnel/internal/lab/link"
	"sprouttunnel/internal/lab/sim"
	"sprouttunnel/internal/lab/trace"
)

const ms = time.Millisecond

// A stretch is a part of a link. Its traces are rates or the names of public
// recordings, which docs/figures.md credits.
type stretch struct {
	down, up             string
	start, seconds       int
	radio                string
	jitterDown, jitterUp string
}

// A library turns stretches into scenarios, and keeps the first error.
type library struct {
	// folder holds the recordings.
	folder string
	err    error
}

func (l *library) keep(err error) {
	if l.err == nil {
		l.err = err
	}
}

func (l *library) path(name string) string {
	if _, err := strconv.ParseFloat(name, 64); err == nil || name == "" {
		return name
	}
	return filepath.Join(l.folder, name)
}

// runs returns a run of a call and a download for each stretch.
func (l *library) runs(stretches ...stretch) (runs []Run) {
	for _, st := range stretches {
		pair, err := trace.LoadBoth(l.path(st.down), l.path(st.up))
		if l.keep(err); err != nil {
			continue
		}
		start := time.Duration(st.start) * time.Second
		s := sim.New(pair.Down.From(start), pair.Up.From(start))
		s.Duration = time.Duration(st.seconds) * time.Second
		l.keep(link.RadioSpec{Radio: st.radio, JitterDown: l.path(st.jitterDown), JitterUp: l.path(st.jitterUp)}.Apply(&s.Down, &s.Up))
		runs = append(runs, Run{Name: fmt.Sprintf("%s from %d s", pair.Name, st.start), Scenario: s})
	}
	return runs
}

// synthetic draws links of 1 to 16 Mbit/s and 20 to 100 ms of round trip, each with a radio of its own.
func synthetic(seed uint64, links int) (runs []Run) {
	const seconds = 40 * time.Second
	rng := rand.New(rand.NewPCG(seed, 0))
	between := func(low, high float64) float64 { return low * math.Pow(high/low, rng.Float64()) }
	millis := func(low, high float64) time.Duration { return time.Duration(between(low, high)) * ms }
	for i := range links {
		down := trace.Cellular{
			Mbps: between(2, 16), Spread: between(0.2, 0.7), Memory: millis(1000, 6000), Gap: millis(1, 8),
			OutageEvery: millis(15_000, 90_000), Outage: millis(50, 300), Length: 2 * seconds,
		}
		up := down
		up.Mbps /= 2
		radio := link.Radio{
			Request: millis(5, 40), Grant: millis(2, 10), Errors: between(0.03, 0.15), HARQ: millis(4, 10), RLC: millis(20, 50),
			Inactivity: 100 * ms, DRX: 160 * ms,
		}
		delay := millis(10, 50)
		s := sim.New(down.Trace(rng.Uint64()), up.Trace(rng.Uint64())).WithLinks(func(c *link.Config) { c.Radio, c.Delay = radio, delay })
		s.Duration = seconds
		runs = append(runs, Run{Name: fmt.Sprint("synthetic ", i), Scenario: s})
	}
	return runs
}

// loaded gives runs another load, and a reference if there is one.
func loaded(runs []Run, reference func(sim.Scenario) sim.Scenario, loads ...sim.Load) []Run {
	out := make([]Run, len(runs))
	for i, r := range runs {
		r.Scenario.Loads = loads
		r.Upload = slices.ContainsFunc(loads, func(l sim.Load) bool { return l.Kind == sim.Upload || l.Kind == sim.WebRTCUp })
		if reference != nil {
			r.Reference = new(reference(r.Scenario))
		}
		out[i] = r
	}
	return out
}

// changed returns runs with a change made to each scenario.
func changed(runs []Run, change func(*sim.Scenario)) []Run {
	runs = slices.Clone(runs)
	for i := range runs {
		change(&runs[i].Scenario)
	}
	return runs
}

// webRTC makes an adaptive call with its picture down each of the first runs, and up each of
// the others. Its rate depends much on chance, so each is played with several seeds.
func webRTC(downward, upward []Run, besideTransfer bool) (runs []Run) {
	const seeds = 4
	reference, down, up := direct, []sim.Load{{Kind: sim.WebRTCDown, Start: 2 * time.Second}}, []sim.Load{{Kind: sim.WebRTCUp, Start: 2 * time.Second}}
	if besideTransfer {
		reference, down, up = carrierFQ, append(down, download), append(up, upload)
	}
	for seed := range uint64(seeds) {
		settle := func(s *sim.Scenario) {
			s.Warmup, s.Duration, s.Seed = 15*time.Second, 40*time.Second, seed+1
			s.Stall = time.Duration(seed%2) * 30 * ms // a busy host freezes now and then
		}
		runs = slices.Concat(runs, loaded(changed(downward, settle), reference, down...), loaded(changed(upward, settle), reference, up...))
	}
	return runs
}

// atEachPhase repeats runs with the call's frames at other phases of the radio's cycle.
func atEachPhase(runs []Run) (out []Run) {
	for _, r := range runs {
		for phase := ms; phase < 20*ms; phase += 5 * ms {
			r.Scenario.Loads = slices.Clone(r.Scenario.Loads)
			r.Scenario.Loads[0].Start = phase
			r.Reference = new(callAlone(r.Scenario))
			out = append(out, r)
		}
	}
	return out
}

// The references: FQ-CoDel at the carrier, no tunnel, and no tunnel or transfer.
func carrierFQ(s sim.Scenario) sim.Scenario { return s.WithoutTunnel(link.FQCoDel) }
func direct(s sim.Scenario) sim.Scenario    { return s.WithoutTunnel(link.FIFO) }

func callAlone(s sim.Scenario) sim.Scenario {
	s.Loads = s.Loads[:1]
	return direct(s)
}
