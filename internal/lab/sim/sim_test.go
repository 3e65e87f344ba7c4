package sim

import (
	"errors"
	"math"
	"reflect"
	"strings"
	"sync"
	"testing"
	"time"

	"sprouttunnel/internal/lab/link"
	"sprouttunnel/internal/lab/trace"
	"sprouttunnel/internal/tcp"
)

// steadyLink returns ten measured seconds of the given loads on a link of one rate.
func steadyLink(t *testing.T, mbps float64, loads string) Scenario {
	t.Helper()
	s := New(trace.Constant(mbps), trace.Constant(mbps))
	s.Warmup, s.Duration = 2*time.Second, 10*time.Second
	var err error
	if s.Loads, err = ParseLoads(loads); err != nil {
		t.Fatal(err)
	}
	return s
}

func play(t testing.TB, s Scenario) Result {
	t.Helper()
	r, err := Run(s)
	if err != nil {
		t.Fatal(err)
	}
	return r
}

func expectNear(t *testing.T, what string, got, want, tolerance float64) {
	t.Helper()
	if !(math.Abs(got-want) <= tolerance*want) {
		t.Errorf("%s is %v, want %v within %v%%", what, got, want, 100*tolerance)
	}
}

func TestTheSeedDecidesEverything(t *testing.T) {
	s := steadyLink(t, 4, "call,download,web,cross-up@5s-7s").WithLinks(func(c *link.Config) { c.Loss = 0.01 })
	s.Step = time.Second
	var results [3]Result
	var errs [3]error
	var runs sync.WaitGroup
	for i, seed := range []uint64{1, 1, 2} {
		own := s
		own.Seed = seed
		runs.Go(func() { results[i], errs[i] = Run(own) })
	}
	runs.Wait()
	if err := errors.Join(errs[:]...); err != nil {
		t.Fatal(err)
	}
	if !reflect.DeepEqual(results[0], results[1]) {
		t.Errorf("one seed gave\n%+v and\n%+v", results[0], results[1])
	}
	if results[0].Down.WireBytes == results[2].Down.WireBytes {
		t.Error("another seed changed nothing")
	}
	if series := results[0].Down.Series; len(series.ForecastMbps) != 12 || len(series.CallDelayMs) != 12 {
		t.Errorf("twelve steps gave %+v", series)
	}
}

func TestALoneCallWaitsOnlyForTheWireAndItsNextFrame(t *testing.T) {
	r := play(t, steadyLink(t, 12, "call").WithoutTunnel(link.FIFO))
	for _, d := range []Direction{r.Down, r.Up} {
		expectNear(t, "the rate", d.CallMbps, 0.5, 0.01)
		expectNear(t, "the delay", d.CallP95Ms, 20+20, 0.05)
		expectNear(t, "the share in time", d.CallInTime, 1, 0)
	}
}

func TestVideoKeepsItsMeanRateAndBurstsAtKeyFrames(t *testing.T) {
	s := steadyLink(t, 50, "video-down").WithoutTunnel(link.FIFO)
	s.Step = 100 * time.Millisecond
	r := play(t, s)
	expectNear(t, "the rate", r.Down.CallMbps, 2.5, 0.01)
	if rates := r.Down.Series.WireMbps; rates[20] < 2*rates[25] || r.Up.WireBytes != 0 {
		t.Errorf("%v Mbit/s at a key frame, %v between, and %d bytes up", rates[20], rates[25], r.Up.WireBytes)
	}
}

func TestCubicFillsTheLinkAndTheBuffer(t *testing.T) {
	s := steadyLink(t, 12, "call,upload").WithoutTunnel(link.FIFO)
	s.Up.Buffer = 300_000 // 200 ms
	s.Duration = 30 * time.Second
	r := play(t, s)
	expectNear(t, "the utilization", r.Up.Utilization, 1, 0.005)
	expectNear(t, "the upload", r.Up.BulkMbps, (12-0.52)*1448/1500, 0.01)
	expectNear(t, "the call's delay", r.Up.CallP95Ms, 200+40, 0.1)
	if got := r.Up; got.TCP.Timeouts != 0 || got.TCP.Retransmits == 0 || got.TCP.Retransmits > got.CarrierDrops.Overflow {
		t.Errorf("%+v after drops %+v", got.TCP, got.CarrierDrops)
	}
}

func TestAStallTurnsASteadyFlowIntoBurstsThatOverflowAShallowBuffer(t *testing.T) {
	s := steadyLink(t, 50, "download").WithoutTunnel(link.FIFO)
	s.Down.Buffer = 40_000
	smooth := play(t, s).Down.BulkMbps
	s.Stall = 30 * time.Millisecond
	if stalled := play(t, s).Down.BulkMbps; stalled > 0.8*smooth {
		t.Errorf("%v Mbit/s with stalls, %v without", stalled, smooth)
	}
}

func TestRandomLossGivesRenosSquareRootLaw(t *testing.T) {
	s := steadyLink(t, 100, "download").WithoutTunnel(link.FIFO)
	s.Down.Loss, s.Duration = 0.005, 2*time.Minute
	want := 1448 * 8 / 0.041 * math.Sqrt(1.5/s.Down.Loss) / 1e6 // Mathis and others, 1997
	expectNear(t, "the download", play(t, s).Down.BulkMbps, want, 0.2)
}

func TestTheFirstPageTakesSixRoundsOfSlowStart(t *testing.T) {
	s := steadyLink(t, 1000, "web").WithoutTunnel(link.FIFO)
	s.Warmup, s.Duration = 0, time.Second
	r := play(t, s)
	expectNear(t, "the time for a page", r.Down.PageP50Ms, 5*41+20, 0.05)
}

func TestCrossTrafficKeepsToItsTimesAndOutsideTheTunnel(t *testing.T) {
	s := steadyLink(t, 12, "cross@3s-6s")
	s.Step, s.Down.Buffer = time.Second, 100_000
	r := play(t, s).Down
	if rates := r.Series.CrossMbps; rates[2] != 0 || rates[4] < 11 || rates[7] != 0 || r.Sender.Send.Bytes > 10_000 {
		t.Errorf("the rival got %v, and the tunnel sent %d bytes", rates, r.Sender.Send.Bytes)
	}
}

func TestTheTunnelPaysForItsHeadersAndIgnoresTheClocks(t *testing.T) {
	s := steadyLink(t, 4, "flood-down")
	s.Settings.Controller, s.Settings.Window = "fixed-window", 50
	plain := play(t, s).Down
	expectNear(t, "the utilization", plain.Utilization, 1, 0.01)
	// A flood's packet has 1,000 bytes of payload, 28 of its own headers and 60 of the tunnel's.
	expectNear(t, "the payload's share", plain.BulkMbps/plain.WireMbps, 1000.0/1088, 0.01)
	for _, sign := range []float64{-1, 1} {
		s.ClockOffset, s.DriftPPM = time.Duration(sign*float64(maxClockOffset)), sign*100
		expectNear(t, "the delay with a wrong clock", play(t, s).Down.WireP95Ms, plain.WireP95Ms, 0.05)
	}
}

func TestATimerNeverFiresEarlyOnADriftingClock(t *testing.T) {
	for _, drift := range []float64{0, 1e-6, -1e-4, MaxDriftPPM / 1e6} {
		c := clock{origin: clockOrigin, drift: drift}
		for now := -time.Second; now < MaxDuration; now += now.Abs()/3 + 7 {
			if local := c.read(now); c.read(c.when(local)) < local || (c.when(local)-now).Abs() > 3 {
				t.Fatalf("with drift %v, %v came back as %v", drift, now, c.when(local))
			}
		}
	}
}

func TestTCPHeadersSurviveTheWrapOfByteNumbers(t *testing.T) {
	c := tcpCodec{flow: 3, mss: 1368, way: up}
	var buf [linkMTU]byte
	near := int64(5<<32)/1368 - 2
	segment := tcp.Segment{Seq: near + 9, Stamp: 77, CWR: true}
	packet := c.encodeSegment(buf[:], segment)
	sum := 0
	for i := 0; i < ipHeader; i += 2 {
		sum += int(be.Uint16(packet[i:]))
	}
	if got := c.decodeSegment(packet, near); got != segment || flowOf(packet, up) != 3 || sum%0xffff != 0 {
		t.Errorf("got %+v of flow %d, with header sum %#x", got, flowOf(packet, up), sum)
	}
	ack := tcp.Ack{Next: near - 4, Echo: 5, ECE: true, NumBlocks: 2, Blocks: [3]tcp.Block{{From: near + 7, To: near + 9}, {From: near, To: near + 5}}}
	if got := c.decodeAck(c.encodeAck(buf[:], &ack, 0), near); got != ack {
		t.Errorf("got %+v, want %+v", got, ack)
	}
}

var badLoads = map[string]string{
	"call,dowload":       `unknown load "dowload"`,
	"":                   "unknown load",
	"cross@10":           "bad time",
	"cross@9s-3s":        "stop after it starts",
	"cross@9s-0s":        "stop after it starts",
	"call,video-down@3s": "choose one",
}

func TestBadLoadsAreExplained(t *testing.T) {
	for list, want := range badLoads {
		if _, err := ParseLoads(list); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v, want %q", list, err, want)
		}
	}
}

func FuzzParseLoads(f *testing.F) {
	f.Add(" Call , cross@1s-1m30s,web@5s")
	for list := range badLoads {
		f.Add(list)
	}
	f.Fuzz(func(t *testing.T, list string) {
		loads, err := ParseLoads(list)
		if err != nil {
			return
		}
		for _, l := range loads {
			if again, err := ParseLoads(l.String()); err != nil || again[0] != l {
				t.Fatalf("%+v came back as %+v, %v", l, again, err)
			}
		}
	})
}

// The expected figures are Linux 6.18's, with the same loads over the same emulated link.
func TestCubicAgreesWithTheKernelOnARecordedLink(t *testing.T) {
	pair, err := trace.LoadPair("../../../../shared/traces/Verizon-LTE-short")
	if err != nil {
		t.Skipf("the Verizon-LTE-short traces are not in ../shared/traces: %v", err)
	}
	s := New(pair.Down, pair.Up).WithoutTunnel(link.FQCoDel)
	s.Duration = 135 * time.Second
	r := play(t, s)
	expectNear(t, "the download", r.Down.BulkMbps, 2.917, 0.05)
	expectNear(t, "the call's delay", r.Down.CallP95Ms, 149.4, 0.05)
	expectNear(t, "the call and the acknowledgements", r.Up.WireMbps, 0.572, 0.02)
}

func BenchmarkLTE(b *testing.B) {
	s := New(trace.LTE(1))
	for b.Loop() {
		play(b, s)
	}
	b.ReportMetric(float64(b.N)*s.Window().To.Seconds()/b.Elapsed().Seconds(), "x-real-time")
}
