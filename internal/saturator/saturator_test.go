package saturator

import (
	"flag"
	"slices"
	"strings"
	"testing"
	"time"

	"sprouttunnel/internal/lab/link"
	"sprouttunnel/internal/lab/trace"
	"sprouttunnel/internal/session"
)

var recorded = flag.String("links", "", "further links for BenchmarkAccuracy, named as for sim, with spaces between")

func TestRecordingGivesBackTheTrace(t *testing.T) {
	lteDown, lteUp := trace.LTE(1)
	steps := trace.Steps(trace.Step{Mbps: 2, For: 6 * time.Second}, trace.Step{Mbps: 20, For: 3 * time.Second}, trace.Step{For: 4 * time.Second})
	with := func(mbps float64, change func(*link.Config)) link.Config {
		c := over(trace.Constant(mbps))
		change(&c)
		return c
	}
	for name, c := range map[string]struct {
		down, up link.Config
		oneLink  bool
	}{
		"LTE":       {down: over(lteDown), up: over(lteUp)},
		"outages":   {down: over(steps), up: over(steps.From(2 * time.Second))},
		"lopsided":  {over(trace.Constant(15)), over(trace.Constant(0.3)), true},
		"slow":      {over(trace.Constant(0.3)), over(trace.Constant(1)), true},
		"lossy":     {with(6, func(c *link.Config) { c.Loss = 0.1 }), with(2, func(c *link.Config) { c.Loss = 0.1 }), true},
		"small MTU": {with(6, func(c *link.Config) { c.MTU = 1280 }), over(trace.Constant(2)), true},
		"shallow":   {with(6, func(c *link.Config) { c.Buffer = 60_000 }), with(2, func(c *link.Config) { c.Buffer = 30_000 }), false},
	} {
		for _, twoLinks := range []bool{true, false} {
			if !twoLinks && !c.oneLink {
				continue
			}
			b := newBench(t, c.down, c.up, Config{Client: oftenRekeyed, Duration: 20 * time.Second, TwoLinks: twoLinks})
			r := b.finish()
			if wrong, _ := b.compare(r, c.down.Trace, c.up.Trace); len(wrong) > 0 || r.Ending != TimeUp || r.Length != 20*time.Second {
				t.Errorf("%s, two links %v: %v long, as %v; wrong seconds: %v", name, twoLinks, r.Length, r.Ending, wrong)
			}
			capacity := (c.down.Trace.Mbps(0, b.now) + c.up.Trace.Mbps(0, b.now)) * b.now.Seconds() * 1e6 / 8
			if float64(b.spent) > 2*capacity {
				t.Errorf("%s: sent %.1f times what the link carries", name, float64(b.spent)/capacity)
			}
		}
	}
}

func TestOneLinkIsSeldomWrongAndSaysWhere(t *testing.T) {
	var y tally
	for seed := range uint64(3) {
		down, up := trace.LTE(seed + 1)
		y.record(t, down, up, Config{Duration: time.Minute})
	}
	if y.wrong > y.seconds/30 || y.unflagged > 1 || y.inBounds() < 0.6 {
		t.Errorf("%d of %d seconds are wrong, %d of them unflagged; in bounds for %.2f of the time", y.wrong, y.seconds, y.unflagged, y.inBounds())
	}
}

// The stalled direction holds up the other's reports and, if it is the uplink, the relay's credit.
func TestOneLinkStaysFullWhileTheOtherDirectionStalls(t *testing.T) {
	steady := trace.Constant(2)
	stalling := trace.Steps(trace.Step{Mbps: 2, For: 40 * time.Second}, trace.Step{For: 7 * time.Second})
	for name, pair := range map[string]trace.Pair{"downlink": {Down: stalling, Up: steady}, "uplink": {Down: steady, Up: stalling}} {
		b := newBench(t, over(pair.Down), over(pair.Up), Config{Duration: 55 * time.Second})
		r := b.finish()
		wrong, _ := b.compare(r, pair.Down, pair.Up)
		if dry := slices.Concat(r.Down.StarvedSeconds(), r.Up.StarvedSeconds()); len(wrong)+len(dry) > 0 {
			t.Errorf("the %s stalls: wrong in seconds %v, dry in %v", name, wrong, dry)
		}
	}
}

func TestBacklogsRecoverWhenBothDirectionsSlowDown(t *testing.T) {
	fading := trace.Steps(trace.Step{Mbps: 4, For: 5 * time.Second}, trace.Step{Mbps: 0.5, For: 5 * time.Minute})
	var y tally
	y.record(t, fading, fading, Config{Duration: 2 * time.Minute})
	if worst, last := slices.Max(y.backlogs), y.backlogs[len(y.backlogs)-1]; worst > 70*time.Second || last > MaxBacklog {
		t.Errorf("the backlog rose to %v and ended at %v", worst, last)
	}
}

func TestBacklogStaysInBounds(t *testing.T) {
	// Late reports narrow the change of rate that the bounds can absorb.
	for twoLinks, faster := range map[bool]float64{false: 3.75, true: 5} {
		down := trace.Steps(trace.Step{Mbps: 3, For: 10 * time.Second}, trace.Step{Mbps: faster, For: 10 * time.Second})
		b := newBench(t, over(down), over(trace.Constant(1)), Config{Duration: 30 * time.Second, TwoLinks: twoLinks})
		for b.runTo(LeadIn + 2*time.Second); b.now < 30*time.Second; b.runTo(b.now + 100*ms) {
			if p := b.recorder.Progress(b.now); min(p.DownBacklog, p.UpBacklog) < MinBacklog || max(p.DownBacklog, p.UpBacklog) > MaxBacklog {
				t.Errorf("two links %v, at %v: backlogs of %v and %v", twoLinks, b.now, p.DownBacklog, p.UpBacklog)
				break
			}
		}
	}
}

func TestDataCapHolds(t *testing.T) {
	for _, twoLinks := range []bool{false, true} {
		const limit = 30_000_000
		b := newBench(t, over(trace.Constant(10)), over(trace.Constant(4)), Config{Duration: time.Hour, MaxData: limit, TwoLinks: twoLinks})
		r := b.finish()
		b.runTo(b.now + time.Minute)
		if r.Ending != DataCap || b.spent > limit || b.spent < limit*2/3 {
			t.Errorf("two links %v: it ended as %v, after %d bytes", twoLinks, r.Ending, b.spent)
		}
	}
	b := newBench(t, over(trace.Constant(100)), over(trace.Constant(100)), Config{Duration: time.Hour, MaxData: MinData})
	b.runTo(time.Minute)
	if _, err := b.recorder.Result(); b.spent > MinData || err == nil || !strings.Contains(err.Error(), "data cap") {
		t.Errorf("a cap too small for the link: %d bytes, %v", b.spent, err)
	}
}

// The relay spends what it was granted while the client can hear nothing of it.
func TestDataCapHoldsThroughAnOutage(t *testing.T) {
	const limit = 30_000_000
	for from := 2 * time.Second; from < 30*time.Second; from += 6 * time.Second {
		for stalled := range 2 {
			links := [2]link.Config{over(trace.Constant(6)), over(trace.Constant(2))}
			links[stalled].Outages = []link.Span{{From: from, To: from + 20*time.Second}}
			b := newBench(t, links[0], links[1], Config{Duration: time.Hour, MaxData: limit})
			if b.runTo(3 * time.Minute); b.spent > limit || b.recorder.client.ending != DataCap {
				t.Errorf("link %d out from %v: it ended as %v, after %d bytes", stalled, from, b.recorder.client.ending, b.spent)
			}
		}
	}
}

func TestEarlyEndKeepsWhatWasRecorded(t *testing.T) {
	for want, cause := range map[Ending]func(*bench){
		Interrupted: func(b *bench) { b.recorder.Interrupt(b.now) },
		RelayLost:   (*bench).startRelay,
	} {
		b := newBench(t, over(trace.Constant(2)), over(trace.Constant(1)), Config{Duration: time.Hour})
		b.runTo(LeadIn + 9*time.Second)
		cause(b)
		if r := b.finish(); r.Ending != want || r.Length < 8*time.Second || b.now > 25*time.Second {
			t.Errorf("%v: at %v it ended as %v, with %v", want, b.now, r.Ending, r.Length)
		}
	}
}

func TestRecordingOutlastsALongOutage(t *testing.T) {
	c := over(trace.Constant(0.3))
	c.Buffer, c.Outages = 30_000, []link.Span{{From: session.DefaultRekeyInterval - 10*time.Second, To: session.DefaultRekeyInterval + 90*time.Second}}
	r := newBench(t, c, c, Config{Duration: 4 * time.Minute}).finish()
	during := between(r.Down, c.Outages[0].From, c.Outages[0].To-2*LeadIn)
	if r.Ending != TimeUp || r.Length != 4*time.Minute || len(during) > 0 {
		t.Errorf("it ended as %v after %v, with %d arrivals in the outage", r.Ending, r.Length, len(during))
	}
}

func TestRelayFallsSilentWhenTheClientVanishes(t *testing.T) {
	b := newBench(t, over(trace.Constant(2)), over(trace.Constant(1)), Config{Duration: time.Hour})
	b.runTo(5 * time.Second)
	b.recorder.done = true
	b.runTo(b.now + MaxBacklog + longestSilence)
	spent := b.spent
	b.runTo(2 * session.MaxRekeyInterval)
	if b.spent != spent || b.relay.Deadline() != never {
		t.Errorf("the relay sent %d more bytes, and has deadline %v", b.spent-spent, b.relay.Deadline())
	}
}

func TestRunningTunnelKeepsItsAssociation(t *testing.T) {
	b := newBench(t, over(trace.Constant(2)), over(trace.Constant(1)), Config{Client: oftenRekeyed, Duration: 12 * time.Second, TwoLinks: true})
	b.tunnel = must(session.NewClient(b.config.Client, 0))
	b.finish()
	b.recorder = must(NewRecorder(b.config, b.now)) // and a second recording follows the first
	b.finish()
	if relay, client := b.relay.Stats(b.now), b.tunnel.Stats(b.now); relay.Associations != 1 || relay.Roams != 0 || client.Associations != 1 || client.Handshakes < 2 {
		t.Errorf("the tunnel's ends are %+v and %+v", relay, client)
	}
}

func TestStrangerCannotRecord(t *testing.T) {
	b := newBench(t, over(trace.Constant(2)), over(trace.Constant(1)), Config{Duration: time.Minute})
	b.relay.Close()
	b.runTo(connectTimeout + ms)
	if _, err := b.recorder.Result(); !b.recorder.Done() || err == nil || !strings.Contains(err.Error(), "does not answer") {
		t.Errorf("got %v", err)
	}
}

// BenchmarkAccuracy gives the figures in docs/reference/recording.md.
func BenchmarkAccuracy(b *testing.B) {
	run := func(name string, pairs ...trace.Pair) {
		for i, links := range []string{"one-link", "two-links"} {
			b.Run(name+"/"+links, func(b *testing.B) {
				var y tally
				for _, p := range pairs {
					y.record(b, p.Down, p.Up, Config{Duration: 2 * time.Minute, TwoLinks: i > 0})
				}
				b.ReportMetric(float64(y.seconds), "seconds")
				b.ReportMetric(float64(y.wrong), "wrong")
				b.ReportMetric(float64(y.unflagged), "unflagged")
				b.ReportMetric(100*y.inBounds(), "%in-bounds")
			})
		}
	}
	for _, spec := range strings.Fields(*recorded) {
		pair := must(trace.LoadPair(spec))
		run(pair.Name, pair)
	}
	for _, name := range []string{"lte", "3g"} {
		var pairs []trace.Pair
		for seed := uint64(201); seed <= 210; seed++ {
			down, _ := trace.Builtin(name+".down", seed)
			up, _ := trace.Builtin(name+".up", seed)
			pairs = append(pairs, trace.Pair{Down: down, Up: up})
		}
		run(name, pairs...)
	}
}
