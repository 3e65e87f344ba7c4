// Bench runs SproutTunnel and wireguard-go in turn over the same links, and
// prints throughput, processor time and peak memory, each with its ratio.
//
// It builds both from this module, so the rival is the release that our TUN
// package comes from. Run it from the source tree, on an idle machine.
package main

import (
	"context"
	"flag"
	"fmt"
	"os"
	"os/exec"
	"os/signal"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"time"

	"sprouttunnel/internal/lab/link"
	"sprouttunnel/internal/lab/testbed"
	"sprouttunnel/internal/lab/trace"
)

var (
	duration = flag.Duration("duration", 5*time.Second, "time to measure each run")
	warmup   = flag.Duration("warmup", 2*time.Second, "time to run before measuring")
	rounds   = flag.Int("rounds", 3, "runs of each tunnel on each link; figures are their medians")
	only     = flag.String("only", "", "run one case: cable, fast or slow")
	history  = flag.Bool("history", false, "compare with SproutTunnel's history turned off, in place of wireguard-go")
)

type benchCase struct {
	name, title string
	scenario    testbed.Scenario
}

func cases() []benchCase {
	steady := func(mbps float64) link.Config {
		return link.Config{Trace: trace.Constant(mbps), Delay: 20 * time.Millisecond}
	}
	download := []testbed.Load{testbed.Download}
	return []benchCase{
		{"cable", "a download over a virtual cable", testbed.Scenario{Loads: download}},
		{"fast", "a download at 300 Mbit/s down, 50 up", testbed.Scenario{Down: steady(300), Up: steady(50), Loads: download}},
		{"slow", "a download and a call at 12 Mbit/s", testbed.Scenario{Down: steady(12), Up: steady(12), Loads: append(download, testbed.Call)}},
	}
}

var figures = []struct {
	label string
	of    func(testbed.Result) float64
}{
	{"throughput, Mbit/s", func(r testbed.Result) float64 { return r.Down.BulkMbps }},
	{"processor, both ends, % of a core", func(r testbed.Result) float64 { return 100 * (r.Client.CPUCores + r.Relay.CPUCores) }},
	{"peak memory, client, MiB", func(r testbed.Result) float64 { return r.Client.PeakMiB }},
	{"peak memory, relay, MiB", func(r testbed.Result) float64 { return r.Relay.PeakMiB }},
}

func main() {
	flag.Parse()
	if err := run(); err != nil {
		fmt.Fprintln(os.Stderr, "bench:", err)
		os.Exit(1)
	}
}

func run() error {
	chosen := slices.DeleteFunc(cases(), func(c benchCase) bool { return *only != "" && c.name != *only })
	if len(chosen) == 0 {
		return fmt.Errorf("unknown case %q: use cable, fast or slow", *only)
	}
	if *rounds < 1 {
		return fmt.Errorf("cannot run %d rounds: use 1 or more", *rounds)
	}
	if err := testbed.Enter(); err != nil {
		return err
	}
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	dir, err := os.MkdirTemp("", "sprouttunnel-bench")
	if err != nil {
		return err
	}
	defer os.RemoveAll(dir)
	build := exec.CommandContext(ctx, "go", "build", "-buildvcs=false", "-o", dir, "sprouttunnel/cmd/sprouttunnel", "golang.zx2c4.com/wireguard")
	build.Env = append(os.Environ(), "CGO_ENABLED=0")
	if out, err := build.CombinedOutput(); err != nil {
		return fmt.Errorf("building the two tunnels: %w\n%s", err, strings.TrimSpace(string(out)))
	}
	ours, rival := testbed.Tunnel(filepath.Join(dir, "sprouttunnel")), wireGuard(filepath.Join(dir, "wireguard"))
	rivalName := "wireguard-go"
	if *history {
		rival, rivalName = withoutHistory(filepath.Join(dir, "sprouttunnel")), "no history"
	}
	for _, c := range chosen {
		if err := c.compare(ctx, ours, rival, rivalName); err != nil {
			return fmt.Errorf("%s: %w", c.name, err)
		}
	}
	return nil
}

// compare alternates the two, so that a drift in the machine's speed touches both.
func (c benchCase) compare(ctx context.Context, ours, rival testbed.Via, rivalName string) error {
	fmt.Printf("%-46s %12s %12s %6s\n", c.name+": "+c.title, "sprouttunnel", rivalName, "ratio")
	var results [2][]testbed.Result
	for range *rounds {
		for i, via := range []testbed.Via{ours, rival} {
			s := c.scenario
			s.Via, s.Warmup, s.Duration = via, *warmup, *duration
			result, err := testbed.Measure(ctx, s)
			if err != nil {
				return err
			}
			results[i] = append(results[i], result)
		}
	}
	for _, figure := range figures {
		a, b := median(results[0], figure.of), median(results[1], figure.of)
		fmt.Printf("  %-44s %12.1f %12.1f %6.2f\n", figure.label, a, b, a/b)
	}
	fmt.Println()
	return nil
}

func median(results []testbed.Result, of func(testbed.Result) float64) float64 {
	var values []float64
	for _, r := range results {
		values = append(values, of(r))
	}
	slices.Sort(values)
	return (values[(len(values)-1)/2] + values[len(values)/2]) / 2
}
