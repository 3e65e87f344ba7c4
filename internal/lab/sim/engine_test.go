package sim

import (
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"sprouttunnel/internal/congestion"
	"sprouttunnel/internal/lab/link"
	"sprouttunnel/internal/lab/trace"
)

// These scenarios guard the default engine. Their links are synthetic and
// seeded, and their bounds leave room for tuning but not for a lost mechanism.

func atLeast(t *testing.T, what string, got, bound float64) {
	t.Helper()
	if !(got >= bound) {
		t.Errorf("%s is %.3f, want at least %.3f", what, got, bound)
	}
}

func atMost(t *testing.T, what string, got, bound float64) {
	t.Helper()
	if !(got <= bound) {
		t.Errorf("%s is %.3f, want at most %.3f", what, got, bound)
	}
}

// watch calls see every 100 ms of a run.
func watch(s Scenario, see func(Snapshot)) Scenario {
	s.Step, s.Watch = 100*time.Millisecond, see
	return s
}

func neverCompeting(t *testing.T, s Scenario) Scenario {
	return watch(s, func(at Snapshot) {
		if at.Relay.Send.Competing || at.Client.Send.Competing {
			t.Fatalf("competing at %v with no rival", at.Now)
		}
	})
}

func TestEngineNeedsNoTuning(t *testing.T) {
	for _, c := range []struct {
		mbps             float64
		delay            time.Duration
		warmup, duration time.Duration
		// queueMs is the delay allowed beyond the path's and the call's own 20 ms.
		queueMs float64
	}{
		{0.3, 20 * time.Millisecond, 5 * time.Second, 30 * time.Second, 130},
		{0.5, 20 * time.Millisecond, 5 * time.Second, 30 * time.Second, 80},
		{20, 5 * time.Millisecond, 2 * time.Second, 5 * time.Second, 15},
		{20, 100 * time.Millisecond, 10 * time.Second, 15 * time.Second, 40},
		{5, 300 * time.Millisecond, 20 * time.Second, 30 * time.Second, 120},
		{100, 20 * time.Millisecond, 2 * time.Second, 2 * time.Second, 15},
		{1000, 5 * time.Millisecond, time.Second, time.Second / 2, 15},
	} {
		s := steadyLink(t, c.mbps, "call,download").WithLinks(func(l *link.Config) { l.Delay = c.delay })
		s.Warmup, s.Duration = c.warmup, c.duration
		down := play(t, neverCompeting(t, s)).Down
		t.Logf("%v Mbit/s, %v each way: %.2f of the link, call p95 %.0f ms", c.mbps, c.delay, down.Utilization, down.CallP95Ms)
		atLeast(t, "utilization", down.Utilization, 0.8)
		atMost(t, "the call's p95", down.CallP95Ms, c.delay.Seconds()*1000+20+c.queueMs)
	}
}

func TestEngineAgainstFQCoDelInTheCarrier(t *testing.T) {
	for seed := range uint64(3) {
		s := New(trace.LTE(seed + 10))
		ours, theirs := play(t, s).Down, play(t, s.WithoutTunnel(link.FQCoDel)).Down
		atLeast(t, "the download's ratio", ours.BulkMbps/theirs.BulkMbps, 1)
		atMost(t, "the call's ratio", ours.CallP95Ms/theirs.CallP95Ms, 1.7)
		atLeast(t, "the share in time", ours.CallInTime, theirs.CallInTime-0.03)
	}
}

func TestProfilesAndExpertSettingsTradeDelayForThroughput(t *testing.T) {
	for _, promptestFirst := range [][]congestion.Settings{
		{{Profile: "latency"}, {}, {Profile: "throughput"}},
		{{Confidence: 0.95}, {Confidence: 0.3}},
		{{DelayBudget: 5 * time.Millisecond}, {DelayBudget: 60 * time.Millisecond}},
	} {
		var last Direction
		for _, settings := range promptestFirst {
			s := New(trace.LTE(20))
			s.Settings = settings
			down := play(t, s).Down
			if down.BulkMbps <= last.BulkMbps || down.CallP95Ms <= last.CallP95Ms {
				t.Errorf("%+v gives %.2f Mbit/s and %.0f ms, after %.2f and %.0f", settings, down.BulkMbps, down.CallP95Ms, last.BulkMbps, last.CallP95Ms)
			}
			last = down
		}
	}
}

func TestTheCallStaysPromptUnderAnyLoad(t *testing.T) {
	for _, c := range []struct {
		loads string
		flows int
	}{{"call,download,upload", 1}, {"call,download", 8}, {"video,download", 1}, {"call,flood-down", 1}} {
		s := steadyLink(t, 12, c.loads)
		s.Loads[1].Flows = c.flows
		r, fq := play(t, neverCompeting(t, s)), play(t, s.WithoutTunnel(link.FQCoDel))
		atMost(t, c.loads+": the call down", r.Down.CallP95Ms, fq.Down.CallP95Ms+20)
		atMost(t, c.loads+": the call up", r.Up.CallP95Ms, fq.Up.CallP95Ms+20)
		atLeast(t, c.loads+": the share in time", r.Down.CallInTime, 0.995)
		atLeast(t, c.loads+": utilization", r.Down.Utilization, 0.9)
	}
}

func TestACallKeepsTheLinkThroughAFade(t *testing.T) {
	s := New(trace.Steps(trace.Step{Mbps: 10, For: 10 * time.Second}, trace.Step{Mbps: 0.8, For: 15 * time.Second}), trace.Constant(10))
	s.Loads[0].Mbps = 0.5
	s.Warmup, s.Duration = 13*time.Second, 10*time.Second
	atLeast(t, "the call's rate", play(t, s).Down.CallMbps, 0.49)
}

func TestRandomLossIsNotCongestion(t *testing.T) {
	const loss = 0.1
	clean := steadyLink(t, 20, "flood-down")
	lossy := clean.WithLinks(func(c *link.Config) { c.Loss = loss })
	sent := play(t, lossy).Down.BulkMbps / (1 - loss)
	atLeast(t, "what is sent, against a clean link", sent/play(t, clean).Down.BulkMbps, 0.98)
}

func TestJitterIsNotAQueue(t *testing.T) {
	for _, c := range []struct {
		mbps        float64
		mean, every time.Duration
		utilization float64
	}{
		{20, 2 * time.Millisecond, 3 * time.Millisecond, 0.8},
		{20, 6 * time.Millisecond, 10 * time.Millisecond, 0.68},
		{80, 4 * time.Millisecond, 2 * time.Millisecond, 0.7},
	} {
		rng := rand.New(rand.NewPCG(1, 1))
		s := steadyLink(t, c.mbps, "call,download").WithLinks(func(l *link.Config) {
			for at := time.Millisecond; at < 20*time.Second; at += c.every {
				extra := time.Duration(rng.ExpFloat64() * float64(c.mean))
				l.Handovers = append(l.Handovers, link.Handover{At: at, Delay: l.Delay + extra})
			}
		})
		down := play(t, s).Down
		t.Logf("%v Mbit/s, %v drawn each %v: %.2f of the link, call p95 %.0f ms", c.mbps, c.mean, c.every, down.Utilization, down.CallP95Ms)
		atLeast(t, "utilization", down.Utilization, c.utilization)
		atMost(t, "the call's p95", down.CallP95Ms, 75)
	}
}

func TestEvenSlotsAreNotJitter(t *testing.T) {
	const slot, packets = 5 * time.Millisecond, 15
	slotted, err := trace.New("slots", slices.Repeat([]time.Duration{slot}, packets))
	if err != nil {
		t.Fatal(err)
	}
	s := New(slotted, trace.Constant(12))
	s.Duration = 10 * time.Second
	down := play(t, s).Down
	atLeast(t, "utilization", down.Utilization, 0.95)
	atMost(t, "the call's p95", down.CallP95Ms, 53)
}

func TestAPageAfterAPauseIsAsFastAsWithoutTheTunnel(t *testing.T) {
	s := steadyLink(t, 50, "web")
	atMost(t, "the page time's ratio", play(t, s).Down.PageP50Ms/play(t, s.WithoutTunnel(link.FIFO)).Down.PageP50Ms, 1.15)
}

func TestECNFlowsAreMarkedInPlaceOfDrops(t *testing.T) {
	s := steadyLink(t, 10, "download")
	s.ECN, s.Duration = true, 30*time.Second
	var droppedInSlowStart uint64
	down := play(t, watch(s, func(at Snapshot) {
		if at.Now < 5*time.Second {
			droppedInSlowStart = at.Relay.Drops.QueueLimit
		}
	})).Down
	if down.Sender.Marked == 0 || down.Sender.Drops.QueueLimit != droppedInSlowStart {
		t.Errorf("%d marked, %+v", down.Sender.Marked, down.Sender.Drops)
	}
	atLeast(t, "utilization", down.Utilization, 0.9)
}

func TestARivalGetsNeitherAllNorNothingAndIsSoonForgotten(t *testing.T) {
	for _, buffer := range []int{60_000, 100_000, 200_000, 1_000_000} {
		s := withoutLane(steadyLink(t, 20, "call,download,cross@3s-45s"))
		s.Down.Buffer, s.Warmup, s.Duration = buffer, 10*time.Second, 35*time.Second
		beside := play(t, s).Down
		t.Logf("buffer of %d: %.1f and %.1f Mbit/s", buffer, beside.BulkMbps, beside.CrossMbps)
		atLeast(t, "our download", beside.BulkMbps, 4)
		atLeast(t, "the rival's", beside.CrossMbps, 5)

		s.Loads[2].Stop, s.Warmup, s.Duration = 12*time.Second, 17*time.Second, 3*time.Second
		atMost(t, "the call's worst delay afterwards", play(t, s).Down.CallWorstMs, 70)
	}
}

func TestARivalThatCameFirstStarvesNeitherACallNorADownload(t *testing.T) {
	s := steadyLink(t, 20, "call,download@3s,cross")
	s.Down.Buffer, s.Warmup, s.Duration = 200_000, 5*time.Second, 30*time.Second
	down := play(t, s).Down
	atLeast(t, "the share in time", down.CallInTime, 0.98)
	atLeast(t, "our download", down.BulkMbps, 1.5)
}

func TestAnOutageIsNeitherCongestionNorARival(t *testing.T) {
	for _, length := range []time.Duration{200 * time.Millisecond, time.Second, 3 * time.Second} {
		for _, ways := range [][2]bool{{true, false}, {false, true}, {true, true}} {
			s := steadyLink(t, 10, "call,flood-down")
			for way, c := range []*link.Config{&s.Down, &s.Up} {
				if ways[way] {
					c.Outages = []link.Span{{From: 2 * time.Second, To: 2*time.Second + length}}
				}
			}
			s.Warmup, s.Duration = 3*time.Second+length, time.Second
			down := play(t, neverCompeting(t, s)).Down
			atLeast(t, "utilization a second later", down.Utilization, 0.85)
			atMost(t, "the call a second later", down.CallP95Ms, 90)
		}
	}
}

func TestACallRidesOutALossOfFeedback(t *testing.T) {
	s := steadyLink(t, 10, "call,download")
	s.Up.Outages = []link.Span{{From: 5 * time.Second, To: 8 * time.Second}}
	atLeast(t, "the share in time", play(t, s).Down.CallInTime, 0.99)
}

func TestACallResumesWhileTheWayBackIsStillDown(t *testing.T) {
	// The link crawls, so the last report before the silence is as bad as can be.
	s := New(trace.Steps(
		trace.Step{Mbps: 5, For: 5 * time.Second}, trace.Step{Mbps: 0.01, For: 6 * time.Second}, trace.Step{Mbps: 5, For: time.Minute},
	), trace.Constant(5))
	s.Loads[0].Mbps = 0.5
	s.Up.Outages = []link.Span{{From: 10 * time.Second, To: 20 * time.Second}}
	s.Warmup, s.Duration = 13*time.Second, 6*time.Second
	atMost(t, "the call's worst delay", play(t, s).Down.CallWorstMs, 1000)
}

func TestLittleIsLeftInALinkThatIsDownBothWays(t *testing.T) {
	s := steadyLink(t, 2, "call").WithLinks(func(c *link.Config) {
		c.Outages = []link.Span{{From: 5 * time.Second, To: 25 * time.Second}}
	})
	s.Loads[0].Mbps, s.Warmup, s.Duration = 0.5, 0, 25*time.Second
	var most int64
	play(t, watch(s, func(at Snapshot) { most = max(most, at.Relay.InFlight) }))
	atMost(t, "the seconds of the call in the carrier's queue", float64(most)*8/0.5e6, 8)
}

func TestADelaySpikeWhileIdleDoesNotPinTheRate(t *testing.T) {
	s := steadyLink(t, 20, "call,flood-down@6s")
	s.Loads[0].Mbps = 0.02
	s.Down.Handovers = []link.Handover{{At: 3 * time.Second, Delay: 600 * time.Millisecond}, {At: 4 * time.Second, Delay: s.Down.Delay}}
	s.Warmup, s.Duration = 7*time.Second, time.Second
	atLeast(t, "utilization", play(t, s).Down.Utilization, 0.85)
}

func TestTheBaselineFollowsAHandoverWithinSeconds(t *testing.T) {
	for _, delay := range []time.Duration{5 * time.Millisecond, 30 * time.Millisecond, 60 * time.Millisecond, 150 * time.Millisecond} {
		s := steadyLink(t, 10, "call,flood-down")
		s.Down.Handovers = []link.Handover{{At: 2 * time.Second, Delay: delay}}
		s.Warmup, s.Duration = 8*time.Second, 3*time.Second
		down := play(t, s).Down
		expectNear(t, "the base round trip", down.Sender.MinRTT.Seconds(), (delay + s.Up.Delay).Seconds(), 0.1)
		atLeast(t, "utilization", down.Utilization, 0.85)
	}
}

// Four minutes wrap the timestamps three times, and would let a baseline that
// learned from our own standing queue creep far.
func TestTheBaselineFollowsDriftAndNotAStandingQueue(t *testing.T) {
	for _, ppm := range []float64{-500, 0, 500} {
		s := steadyLink(t, 3, "call,download")
		s.DriftPPM, s.Warmup = ppm, 4*time.Minute
		down := play(t, s).Down
		expectNear(t, "the base round trip", down.Sender.MinRTT.Seconds(), 0.04, 0.25)
		atLeast(t, "utilization", down.Utilization, 0.9)
		atMost(t, "the call's p95", down.CallP95Ms, 70)
	}
}

func TestFeedbackScalesWithTheLink(t *testing.T) {
	r := play(t, steadyLink(t, 0.5, "flood-down"))
	atMost(t, "feedback's share of the way back", r.Up.Utilization, 0.06)
	atLeast(t, "utilization", r.Down.Utilization, 0.9)
}

func TestADownloadAfterALongLightSpellStartsAtOnce(t *testing.T) {
	s := steadyLink(t, 100, "call,flood-down@0s-2s,download@5m")
	s.Warmup, s.Duration = 5*time.Minute, 400*time.Millisecond
	ours := play(t, s).Down.BulkMbps
	atLeast(t, "the first moments' ratio", ours/play(t, s.WithoutTunnel(link.FIFO)).Down.BulkMbps, 0.8)
}

func TestTransfersThatStartTogetherAllGetThroughSlowStart(t *testing.T) {
	s := steadyLink(t, 100, "download@1s").WithLinks(func(c *link.Config) { c.Delay = 40 * time.Millisecond })
	s.Loads[0].Flows, s.Warmup, s.Duration = 4, 2*time.Second, time.Second
	atLeast(t, "the second second's ratio", play(t, s).Down.BulkMbps/play(t, s.WithoutTunnel(link.FIFO)).Down.BulkMbps, 0.7)
}
