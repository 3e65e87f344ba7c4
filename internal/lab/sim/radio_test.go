package sim

import (
	"fmt"
	"math"
	"math/rand/v2"
	"testing"
	"time"

	"sprouttunnel/internal/lab/link"
	"sprouttunnel/internal/lab/trace"
)

const ms = time.Millisecond

// roomyLink draws a steady link with a radio or a wandering delay, and a call that fits it with room to spare.
func roomyLink(t *testing.T, seed uint64) (s Scenario, description string) {
	rng := rand.New(rand.NewPCG(seed, 0))
	between := func(low, high float64) float64 { return low * math.Pow(high/low, rng.Float64()) }
	millis := func(low, high float64) time.Duration { return time.Duration(between(low, high)) * ms }
	mbps := between(3, 30)
	c := link.Config{Trace: trace.Constant(mbps), Delay: millis(5, 60)}
	if seed%3 != 0 {
		c.Radio = link.Radio{
			Request: millis(5, 40), Grant: millis(2, 10), Slot: time.Duration(rng.IntN(2)) * 5 * ms,
			Errors: between(0.02, 0.15), HARQ: millis(4, 10), RLC: millis(20, 50), Inactivity: 100 * ms, DRX: 160 * ms,
		}
	} else {
		var samples []trace.DelaySample
		for step, at, peak := millis(10, 400), ms, millis(10, 30); at < 20*time.Second; at += step {
			samples = append(samples, trace.DelaySample{Until: at, Delay: time.Duration(rng.Int64N(int64(peak)))})
		}
		var err error
		if c.Jitter, err = trace.NewDelays(samples); err != nil {
			t.Fatal(err)
		}
	}
	s = New(nil, nil)
	s.Down, s.Up, s.Seed, s.Duration = c, c, seed, 12*time.Second
	s.Loads = []Load{{Kind: []Kind{Call, Video}[seed%2], Mbps: min(between(0.01, 0.35)*mbps, 4)}}
	return s, fmt.Sprintf("seed %d, a %s of %.2f on %.1f Mbit/s", seed, s.Loads[0].Kind, s.Loads[0].Mbps, mbps)
}

func TestTheTunnelIsNotTheBottleneckOfALinkThatHasRoom(t *testing.T) {
	const links = 24
	var meanUtilization float64
	for seed := range uint64(links) {
		s, name := roomyLink(t, seed)
		direct := play(t, s.WithoutTunnel(link.FIFO))
		added := func(r Result) float64 {
			return max(r.Down.CallP95Ms-direct.Down.CallP95Ms, r.Up.CallP95Ms-direct.Up.CallP95Ms)
		}
		alone := play(t, s)
		atMost(t, name+": the delay added to it", added(alone), 5)
		atLeast(t, name+": what arrives of it", alone.Up.CallMbps, 0.995*direct.Up.CallMbps-0.001) // the figure is rounded

		s.Loads = append(s.Loads, Load{Kind: []Kind{Download, Upload}[seed/2%2]})
		beside := play(t, s)
		utilization := max(beside.Down.Utilization, beside.Up.Utilization)
		t.Logf("%s: adds %.0f ms alone and %.0f beside a transfer, which fills %.2f", name, added(alone), added(beside), utilization)
		atMost(t, name+": the delay added beside a transfer", added(beside), 30)
		atLeast(t, name+": utilization", utilization, 0.55) // the least is on a slow, short path whose delay wanders by more than its round trip
		meanUtilization += utilization / links
	}
	atLeast(t, "the mean utilization", meanUtilization, 0.87)
}

func TestACallIsNotThinnedOnALinkThatDeliversInBunches(t *testing.T) {
	s := steadyLink(t, 16, "call,download").WithLinks(func(c *link.Config) { c.Delay = 100 * ms })
	var bunches []trace.DelaySample
	for at := ms; at <= 160*ms; at += ms {
		bunches = append(bunches, trace.DelaySample{Until: at, Delay: 160*ms - at})
	}
	var err error
	if s.Down.Jitter, err = trace.NewDelays(bunches); err != nil {
		t.Fatal(err)
	}
	s.Loads[0].Mbps, s.Duration = 0.2, 15*time.Second
	ours := play(t, s).Down
	s.Loads = s.Loads[:1]
	direct := play(t, s.WithoutTunnel(link.FIFO)).Down
	atMost(t, "the delay added", ours.CallP95Ms-direct.CallP95Ms, 30)
	atLeast(t, "what arrives of the call", ours.CallMbps, 0.99*direct.CallMbps)
}

func TestALongPathDoesNotPutABusyPhoneToSleep(t *testing.T) {
	s := steadyLink(t, 16, "call").WithLinks(func(c *link.Config) {
		c.Delay = 150 * ms
		c.Radio, _ = link.ParseRadio("lte")
	})
	atMost(t, "the call's p95", play(t, s.WithoutTunnel(link.FIFO)).Down.CallP95Ms, 150+20+16)
}

func TestAVideoCallComesFirstBesideManyTransfers(t *testing.T) {
	for _, c := range []struct {
		loads string
		mbps  float64
		flows int
		p95   float64
	}{
		{"call,download", 2.5, 8, 55}, {"call@2s,download", 2.5, 8, 55}, {"call,download", 7, 4, 55},
		{"video,download", 2.5, 32, 70}, {"call,flood-down", 2.5, 1, 55},
	} {
		s := steadyLink(t, 12, c.loads)
		s.Warmup, s.Loads[0].Mbps, s.Loads[1].Flows = 4*time.Second, c.mbps, c.flows
		down := play(t, s).Down
		name := fmt.Sprintf("%+v", c)
		atMost(t, name+": the call's p95", down.CallP95Ms, c.p95)
		atLeast(t, name+": the share in time", down.CallInTime, 0.995)
		atLeast(t, name+": utilization", down.Utilization, 0.95)
	}
}

func TestACallSurvivesAPolicer(t *testing.T) {
	for _, loads := range []string{"call,download", "call,flood-down"} {
		s := steadyLink(t, 50, loads).WithLinks(func(c *link.Config) { c.Police = 3 })
		s.Warmup, s.Duration, s.Loads[1].Flows = 5*time.Second, 30*time.Second, 4
		down := play(t, s).Down
		atLeast(t, loads+": the share in time", down.CallInTime, 0.985)
		atLeast(t, loads+": the transfer", down.BulkMbps, 2)
	}
}

func TestTheCarriersQueueIsLongOnlyUntilACallStarts(t *testing.T) {
	s := steadyLink(t, 10, "download,call@5s")
	s.Loads[1].Mbps = 0.03
	play(t, watch(s, func(at Snapshot) {
		queueMs := float64(at.DownBacklog) * 8 / 10e3
		if at.Now > 2*time.Second && at.Now < 4*time.Second {
			atLeast(t, "the queue with no call", queueMs, 40)
		} else if at.Now > 5300*ms {
			atMost(t, "the queue with a call", queueMs, 30)
		}
	}))
}

func TestWithNoCallADownloadIsNearlyAsFastAsWithoutTheTunnel(t *testing.T) {
	for seed := range uint64(2) {
		s := New(trace.LTE(seed + 30)).WithLinks(func(c *link.Config) { c.Radio, _ = link.ParseRadio("lte") })
		s.Loads = []Load{{Kind: Browse}, {Kind: Download}}
		ours, theirs := play(t, s).Down, play(t, s.WithoutTunnel(link.FIFO)).Down
		atLeast(t, "the download's ratio", ours.BulkMbps/theirs.BulkMbps, 0.85)
		atMost(t, "the time of a fetch", ours.FetchP50Ms, 600)
		atLeast(t, "the time of a fetch without the tunnel", theirs.FetchP50Ms, 2000)
	}
}

func TestWithNoCallTheQueueStillFollowsALinkThatCollapses(t *testing.T) {
	s := steadyLink(t, 30, "download")
	s.Down.Trace = trace.Steps(trace.Step{Mbps: 30, For: 3 * time.Second}, trace.Step{Mbps: 2, For: time.Minute})
	s.Warmup, s.Duration = 9*time.Second, 10*time.Second
	down := play(t, neverCompeting(t, s)).Down
	atMost(t, "the delay at the link", down.WireP95Ms, 300)
	atLeast(t, "utilization", down.Utilization, 0.9)
}

func TestADownloadWaitsForOneLifeOfTheForecast(t *testing.T) {
	got := play(t, steadyLink(t, 20, "call,download")).Down.BulkRTTP50Ms
	atMost(t, "its round trip", got, 40+160+15)
	atLeast(t, "its round trip", got, 100)
}

func TestARadioIsAskedForItsExtraCarriers(t *testing.T) {
	for _, backlog := range []time.Duration{50 * time.Millisecond, 100 * time.Millisecond} {
		s := overLTE(t, 30, 12, "call,download")
		s.Warmup, s.Duration = 5*time.Second, 30*time.Second
		plain := play(t, s).Down
		s.Down.Radio.Primary, s.Down.Radio.Backlog = 0.3, backlog
		asked := play(t, s).Down
		atLeast(t, "the download", asked.BulkMbps, 21)
		atMost(t, "the call's p95", asked.CallP95Ms, plain.CallP95Ms+15)
	}
}
