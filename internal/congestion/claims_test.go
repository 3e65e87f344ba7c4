package congestion_test

import (
	"math"
	"testing"
	"time"

	"sprouttunnel/internal/congestion"
	"sprouttunnel/internal/lab/link"
	"sprouttunnel/internal/lab/sim"
	"sprouttunnel/internal/lab/trace"
)

// floodOver saturates the downlink with one of the published controllers.
func floodOver(down, up *trace.Trace, controller string) sim.Scenario {
	s := sim.New(down, up)
	s.Settings.Controller, s.Loads = controller, []sim.Load{{Kind: sim.FloodDown}}
	s.Duration = 15 * time.Second
	return s
}

// copaPaperLink is that of the loss experiment in Copa's section 5.
func copaPaperLink(controller string) sim.Scenario {
	return floodOver(trace.Constant(12), trace.Constant(12), controller).
		WithLinks(func(c *link.Config) { c.Delay = 25 * time.Millisecond })
}

// downlinkOf also returns the mean packets in the carrier's queue.
func downlinkOf(t *testing.T, s sim.Scenario) (down sim.Direction, queued float64) {
	t.Helper()
	s.Step = 7 * time.Millisecond
	s.Watch = func(at sim.Snapshot) {
		if at.Now > s.Warmup {
			queued += float64(at.DownBacklog) / congestion.PacketBytes * s.Step.Seconds() / s.Duration.Seconds()
		}
	}
	r, err := sim.Run(s)
	if err != nil {
		t.Fatal(err)
	}
	return r.Down, queued
}

func TestCopaFillsAConstantLinkWithAShortQueue(t *testing.T) {
	for name, change := range map[string]func(*link.Config){
		"clean":     func(*link.Config) {},
		"5% loss":   func(c *link.Config) { c.Loss = 0.05 },
		"long path": func(c *link.Config) { c.Delay = 100 * time.Millisecond },
	} {
		down, queued := downlinkOf(t, copaPaperLink("copa").WithLinks(change))
		if down.Utilization < 0.9 || queued > 8 {
			t.Errorf("%s: utilisation %.2f with %.1f packets queued", name, down.Utilization, queued)
		}
	}
}

func TestCopaQueuesMoreWithALowerDelta(t *testing.T) {
	s := copaPaperLink("copa")
	s.Settings.Delta = 0.1
	if _, queued := downlinkOf(t, s); queued < 7 || queued > 20 {
		t.Errorf("%.1f packets queued, want about 1.25/δ", queued)
	}
}

func TestCopaSharesWithCubicAndThenDrainsTheQueue(t *testing.T) {
	s := copaPaperLink("copa").WithLinks(func(c *link.Config) { c.Buffer = 75_000 }) // one round trip's worth
	s.Loads = append(s.Loads, sim.Load{Kind: sim.Cross, Start: time.Second, Stop: s.Warmup + s.Duration})
	if down, _ := downlinkOf(t, s); min(down.BulkMbps, down.CrossMbps) < 12.0/4 {
		t.Errorf("Copa gets %.1f Mbit/s and Cubic %.1f", down.BulkMbps, down.CrossMbps)
	}
	s.Warmup, s.Duration = s.Warmup+s.Duration+3*time.Second, 5*time.Second
	if _, queued := downlinkOf(t, s); queued > 8 {
		t.Errorf("%.1f packets queued after Cubic has left", queued)
	}
}

// The report's link swings tenfold within seconds. On a calm one, a fixed
// window that happens to suit it does better.
func TestRocinanteOutscoresAFixedWindowAndAIMDOnASwingingLink(t *testing.T) {
	down := trace.Cellular{Mbps: 3, Spread: 1, Memory: time.Second, Gap: 2 * time.Millisecond, Length: time.Minute}.Trace(1)
	power := func(controller string) float64 {
		s := floodOver(down, trace.Constant(5), controller)
		s.Duration = 30 * time.Second
		figures, _ := downlinkOf(t, s)
		return figures.Power
	}
	ours := power("rocinante")
	for _, baseline := range []string{"fixed-window", "aimd"} {
		if theirs := power(baseline); ours <= theirs {
			t.Errorf("Rocinante scores %.1f and %s %.1f", ours, baseline, theirs)
		}
	}
}

func TestPublishedControllersKeepAConstantLinkBusyAndPrompt(t *testing.T) {
	for _, controller := range []string{"sprout-classic", "sprout-ewma", "rocinante", "remy"} {
		down, _ := downlinkOf(t, floodOver(trace.Constant(8), trace.Constant(8), controller))
		if down.Utilization < 0.6 || down.SelfInflictedMs > 100 {
			t.Errorf("%s: utilisation %.2f with %.0f ms of self-inflicted delay", controller, down.Utilization, down.SelfInflictedMs)
		}
	}
}

// A table can have a band of rates at which it never backs off, or a slow
// state that a call's jitter never lets it leave.
func TestTheBuiltinRemyTableHasNoBlindRate(t *testing.T) {
	for mbps := 1.0; mbps < 30; mbps *= 1.15 {
		for _, loads := range [][]sim.Load{{{Kind: sim.FloodDown}}, {{Kind: sim.Call}, {Kind: sim.Download}}} {
			s := floodOver(trace.Constant(mbps), trace.Constant(12), "remy")
			s.Loads, s.Warmup, s.Duration = loads, 8*time.Second, 2*time.Second
			if down, _ := downlinkOf(t, s); down.Utilization < 0.5 || down.SelfInflictedMs > 120 {
				t.Errorf("%.1f Mbit/s, %v: utilisation %.2f with %.0f ms of self-inflicted delay", mbps, loads, down.Utilization, down.SelfInflictedMs)
			}
		}
	}
}

// Training leaves out framing and batched reports; the table's lead must survive them.
func TestRemyOutscoresFixedWindowsThroughTheTunnel(t *testing.T) {
	logPower := func(controller string, window int) (sum float64) {
		for _, mbps := range []float64{2, 6, 18} {
			down := trace.Cellular{Mbps: mbps, Spread: 0.4, Memory: 3 * time.Second, Gap: 4 * time.Millisecond, Length: time.Minute}
			s := floodOver(down.Trace(7), trace.Constant(12), controller)
			s.Settings.Window, s.Warmup, s.Duration = window, time.Second, 7*time.Second
			figures, _ := downlinkOf(t, s)
			sum += math.Log(figures.WireMbps / figures.WireP95Ms)
		}
		return sum
	}
	ours := logPower("remy", 0)
	for _, window := range []int{12, 25, 50} {
		if theirs := logPower("fixed-window", window); ours <= theirs {
			t.Errorf("Remy scores %.2f and a window of %d scores %.2f", ours, window, theirs)
		}
	}
}

func TestClassicTradesDelayForThroughputAsConfidenceFalls(t *testing.T) {
	down, up := trace.LTE(1)
	s := floodOver(down, up, "sprout-classic")
	cautious, _ := downlinkOf(t, s)
	s.Settings.Confidence = 0.25
	bold, _ := downlinkOf(t, s)
	if bold.WireMbps <= cautious.WireMbps || bold.WireP95Ms <= cautious.WireP95Ms {
		t.Errorf("at 95%%: %.2f Mbit/s, %.0f ms; at 25%%: %.2f Mbit/s, %.0f ms", cautious.WireMbps, cautious.WireP95Ms, bold.WireMbps, bold.WireP95Ms)
	}
}
