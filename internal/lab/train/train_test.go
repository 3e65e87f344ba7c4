package train

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"math"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"sprouttunnel/internal/congestion/remy"
	"sprouttunnel/internal/lab/trace"
)

func smallProblem() *Problem {
	p := DefaultProblem()
	p.Mbps, p.Networks, p.Duration = Range[float64]{1, 3}, 3, 2*time.Second
	return &p
}

func mustTrain(t *testing.T, p *Problem, steps int, path string) *remy.Table {
	t.Helper()
	table, err := Train(t.Context(), p, steps, path, io.Discard)
	if err != nil {
		t.Fatal(err)
	}
	return table
}

func TestNetworkAgreesWithLittlesLaw(t *testing.T) {
	// The link holds 50 packets: one each millisecond, for 50 ms.
	for _, c := range []struct{ senders, window, share, delay float64 }{
		{1, 10, 0.2, 1},
		{1, 100, 1, 2},
		{2, 100, 0.5, 4},
	} {
		n := &network{link: trace.Constant(12), end: time.Minute, rtt: 50 * time.Millisecond}
		for range int(c.senders) {
			n.schedules = append(n.schedules, []period{{0, n.end}})
		}
		table, err := remy.Uniform(remy.Action{Increment: c.window})
		if err != nil {
			t.Fatal(err)
		}
		got := n.run(remyWith(table, nil))
		if math.Abs(got.LogShare-math.Log(c.share)) > 0.01 || math.Abs(got.LogDelay-math.Log(c.delay)) > 0.01 {
			t.Errorf("%+v: share %.3f, delay %.3f", c, math.Exp(got.LogShare), math.Exp(got.LogDelay))
		}
	}
}

func TestJitterDelaysAcknowledgmentsInOrder(t *testing.T) {
	const jitter = 3 * time.Millisecond
	sim := simulation{network: &network{rtt: 40 * time.Millisecond, jitter: jitter}}
	var last, total time.Duration
	const acks = 1000
	for due := time.Second; due < time.Second+acks*time.Millisecond; due += time.Millisecond {
		at := sim.late(due)
		if at < max(due, last) || at >= due+jitter {
			t.Fatalf("one due at %v came at %v, after one at %v", due, at, last)
		}
		last, total = at, total+at-due
	}
	if mean := total / acks; mean < jitter/2 || mean > 2*jitter/3 {
		t.Errorf("they are %v late on average", mean)
	}
}

func TestBuiltinTableBeatsItsRivalsOnUnseenSeeds(t *testing.T) {
	p := DefaultProblem()
	p.Mbps, p.Steady, p.Jitter = Range[float64]{1, 50}, 0.5, 25*time.Millisecond
	p.On, p.Duration, p.Networks = 20*time.Second, 20*time.Second, 64
	file, err := os.ReadFile("../../congestion/remy/builtin.toml")
	if err != nil {
		t.Fatal(err)
	}
	if !bytes.Contains(file, fmt.Appendf(nil, "train %v --steps", &p)) {
		t.Fatalf("the built-in table was not trained on %v", &p)
	}
	for _, seed := range []uint64{101, 102} {
		p.Seed, p.Networks = seed, 8
		v, err := Judge(t.Context(), &p, remy.Builtin())
		if err != nil {
			t.Fatal(err)
		}
		if ours := v.Table.Objective(p.Delta); ours < v.BestFixed.Objective(p.Delta)+0.1 || ours < v.Start.Objective(p.Delta)+1 {
			t.Errorf("seed %d: %+v", seed, v)
		}
	}
}

func TestTrainingOnATraceImprovesAndSplits(t *testing.T) {
	p := smallProblem()
	p.Traces = []*trace.Trace{trace.Steps(trace.Step{Mbps: 1, For: time.Second}, trace.Step{Mbps: 4, For: time.Second})}
	path := filepath.Join(t.TempDir(), "rules.toml")
	if rules := mustTrain(t, p, epochsPerSplit, path).Rules(); len(rules) != 1 {
		t.Errorf("%d rules before the first split", len(rules))
	}
	mustTrain(t, p, epochsPerSplit+1, path)
	table, err := remy.Load(path)
	if err != nil {
		t.Fatal(err)
	}
	if len(table.Rules()) != 8 {
		t.Errorf("%d rules after the first split, want 8", len(table.Rules()))
	}
	v, err := Judge(t.Context(), p, table)
	if err != nil || v.Table.Objective(p.Delta) < v.Start.Objective(p.Delta)+0.5 {
		t.Errorf("verdict %+v, error %v", v, err)
	}
}

// countdown is a context that ends once it has been consulted so many times.
type countdown struct {
	context.Context
	left atomic.Int64
}

func (c *countdown) Err() error {
	if c.left.Add(-1) < 0 {
		return context.Canceled
	}
	return nil
}

func TestInterruptionsAndCoresDoNotChangeTheTable(t *testing.T) {
	const steps = 7
	dir := t.TempDir()
	cores := runtime.GOMAXPROCS(1)
	want := mustTrain(t, smallProblem(), steps, filepath.Join(dir, "whole.toml")).Marshal()
	runtime.GOMAXPROCS(4)
	defer runtime.GOMAXPROCS(cores)

	for stops := 0; stops < 200; stops++ {
		ctx := &countdown{Context: t.Context()}
		ctx.left.Store(1500)
		table, err := Train(ctx, smallProblem(), steps, filepath.Join(dir, "pieces.toml"), io.Discard)
		if errors.Is(err, ErrStopped) {
			continue
		}
		if err != nil {
			t.Fatal(err)
		}
		// More stops than steps means that some steps were themselves resumed.
		if stops <= steps || !bytes.Equal(table.Marshal(), want) {
			t.Errorf("after %d stops the table is\n%s\nwant\n%s", stops, table.Marshal(), want)
		}
		return
	}
	t.Fatal("interrupted training makes no progress")
}

// The first release wrote both files. They must never be made again.
func TestAReleasedCheckpointResumesToTheReleasedTable(t *testing.T) {
	dir := t.TempDir()
	if err := os.CopyFS(dir, os.DirFS("testdata/v1")); err != nil {
		t.Fatal(err)
	}
	want, err := remy.Load(filepath.Join(dir, "step8.toml"))
	if err != nil {
		t.Fatal(err)
	}
	var progress strings.Builder
	got, err := Train(t.Context(), smallProblem(), 8, filepath.Join(dir, "step6.toml"), &progress)
	if err != nil {
		t.Fatal(err)
	}
	if !strings.Contains(progress.String(), "after step 6") || !bytes.Equal(got.Marshal(), want.Marshal()) {
		t.Errorf("%s\nthe table is\n%s\nwant\n%s", &progress, got.Marshal(), want.Marshal())
	}
}

func TestSteadyLinksDeliverEvenly(t *testing.T) {
	for _, steady := range []float64{0, 0.5, 1} {
		p := DefaultProblem()
		p.Mbps, p.Steady = Range[float64]{12, 12}, steady
		const networks = 40
		var even float64
		for i := range networks {
			// At 12 Mbit/s an even link has one opportunity in each millisecond.
			if link := p.network(0, i).link; link.At(100)-link.At(0) == 100*time.Millisecond && link.At(1)-link.At(0) == time.Millisecond {
				even++
			}
		}
		if math.Abs(even/networks-steady) > 0.2 {
			t.Errorf("--steady %v gave %v even links of %d", steady, even, networks)
		}
	}
}

func TestTrainLeavesOtherWorkAlone(t *testing.T) {
	dir := t.TempDir()
	mustTrain(t, smallProblem(), 1, filepath.Join(dir, "other-seed"))
	for name, text := range map[string]string{"mine": "notes", "damaged.checkpoint": "{", "later.checkpoint": `{"version":2}`} {
		if err := os.WriteFile(filepath.Join(dir, name), []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	p := smallProblem()
	p.Seed++
	for name, want := range map[string]string{"mine": "no checkpoint", "damaged": "is damaged", "later": "later release", "other-seed": "--seed 1)"} {
		path := filepath.Join(dir, name)
		before, _ := os.ReadFile(path)
		if _, err := Train(t.Context(), p, 2, path, io.Discard); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got error %v, want one with %q", name, err, want)
		}
		if after, _ := os.ReadFile(path); !bytes.Equal(before, after) {
			t.Errorf("%s was changed", name)
		}
	}
}

func TestValidateNamesTheFlag(t *testing.T) {
	for want, change := range map[string]func(*Problem){
		"--delta NaN":      func(p *Problem) { p.Delta = math.NaN() },
		"--steady 2":       func(p *Problem) { p.Steady = 2 },
		"--jitter -1s":     func(p *Problem) { p.Jitter = -time.Second },
		"--senders 0":      func(p *Problem) { p.Senders.Low = 0 },
		"--rtt 1m0s":       func(p *Problem) { p.RTT.High = time.Minute },
		"lower --networks": func(p *Problem) { p.Mbps.High, p.Networks = 1000, 1024 },
	} {
		p := DefaultProblem()
		change(&p)
		if err := p.Validate(); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got error %v, want one with %q", err, want)
		}
	}
}

func TestRangeFlag(t *testing.T) {
	for text, want := range map[string]string{"40ms": "40ms", "40ms - 1s": "40ms-1s", "40-60": "", "2s-1s": "", "-1s": "", "": ""} {
		var r Range[time.Duration]
		if err := r.Set(text); (err != nil) != (want == "") || (err == nil && r.String() != want) {
			t.Errorf("%q gave %v, error %v", text, &r, err)
		}
	}
}

func FuzzRange(f *testing.F) {
	f.Add("0.5-12")
	f.Add("NaN")
	f.Fuzz(func(t *testing.T, text string) {
		p := smallProblem()
		if p.Mbps.Set(text) == nil && p.Validate() == nil && p.network(0, 0).link.Len() == 0 {
			t.Errorf("%q gives a link that carries nothing", text)
		}
	})
}
