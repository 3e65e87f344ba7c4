package tune

import (
	"slices"
	"time"

	"sprouttunnel/internal/lab/link"
	"sprouttunnel/internal/lab/sim"
)

var (
	call     = sim.Load{Kind: sim.Call}
	bigCall  = sim.Load{Kind: sim.Call, Mbps: 2.5}
	download = sim.Load{Kind: sim.Download}
	upload   = sim.Load{Kind: sim.Upload}
	browse   = sim.Load{Kind: sim.Browse}
	voice    = sim.Load{Kind: sim.Call, Mbps: 0.08}
)

// The stretches that the search sees.
var (
	lteLinks = []stretch{
		{down: "Verizon-LTE-short.down", up: "Verizon-LTE-short.up", seconds: 135},
		{down: "ATT-LTE-driving.down", up: "ATT-LTE-driving.up", start: 120, seconds: 120},
		{down: "ATT-LTE-driving-2016.down", up: "ATT-LTE-driving-2016.up", seconds: 115},
		{down: "TMobile-LTE-short.down", up: "TMobile-LTE-short.up", seconds: 130},
		{down: "NYC-LTE-bus.down", up: "Orange-LTE.up", seconds: 120},
		{down: "NYC-LTE-taxi.down", up: "Orange-LTE.up", seconds: 100},
	}
	slowLinks = []stretch{
		{down: "TMobile-UMTS-driving.down", up: "TMobile-UMTS-driving.up", start: 360, seconds: 120},
		{down: "Verizon-EVDO-driving.down", up: "Verizon-EVDO-driving.up", start: 240, seconds: 120},
	}
	fastLinks = []stretch{
		{down: "Starlink", up: "12", seconds: 60},
		{down: "Lumos5G-driving.down", up: "30", seconds: 60},
	}
	radioLinks = []stretch{
		{down: "NYC-LTE-home.down", up: "Orange-LTE.up", seconds: 100, radio: "lte"},
		{down: "NYC-LTE-square-1.down", up: "TMobile-LTE-short.up", seconds: 100, radio: "nr"},
		{down: "NYC-LTE-square-2.down", up: "Verizon-LTE-short.up", seconds: 100, radio: "lte"},
		{down: "NYC-LTE-square-3.down", up: "Orange-LTE.up", seconds: 100, radio: "nr"},
		{down: "NYC-LTE-shared.down", up: "Verizon-LTE-driving-50ms.up", seconds: 100, radio: "nr"},
		{down: "City-drive.down", up: "TMobile-LTE-short.up", seconds: 100, radio: "lte"},
	}
	roomyLinks = []stretch{
		{down: "50", up: "15", seconds: 20, radio: "lte"},
		{down: "50", up: "15", seconds: 25, jitterDown: "Verizon-driving.delay", jitterUp: "Verizon-driving.delay"},
	}
)

// heldOutLinks share no second of any recording, and no radio or delay log, with those above.
var heldOutLinks = []stretch{
	{down: "NYC-LTE-home.down", up: "Orange-LTE.up", start: 180, seconds: 100, radio: "lte,request=10ms,errors=0.15"},
	{down: "NYC-LTE-square-1.down", up: "Verizon-LTE-driving-50ms.up", start: 200, seconds: 100, radio: "lte,request=40ms"},
	{down: "NYC-LTE-square-2.down", up: "Orange-LTE.up", start: 200, seconds: 100, radio: "nr,slot=10ms"},
	{down: "NYC-LTE-bus.down", up: "Verizon-LTE-driving-50ms.up", start: 190, seconds: 100, radio: "nr,errors=0.05"},
	{down: "NYC-LTE-shared.down", up: "Orange-LTE.up", start: 400, seconds: 100, jitterUp: "5G-urban.delay"},
	{down: "City-drive.down", up: "Orange-LTE.up", start: 150, seconds: 100, radio: "lte,grant=4ms,harq=10ms"},
	{down: "ATT-LTE-driving.down", up: "ATT-LTE-driving.up", start: 500, seconds: 100, radio: "lte,request=5ms"},
	{down: "Verizon-LTE-driving-50ms.down", up: "Verizon-LTE-driving-50ms.up", start: 500, seconds: 100, radio: "nr,request=20ms"},
}

// Training returns the suite that a profile is searched on. folder holds the recordings.
func Training(profile, folder string) (Suite, error) {
	l := library{folder: folder}
	lte := l.runs(lteLinks...)
	if profile == "latency" {
		return latencySuite(lte), l.err
	}
	radio, roomy, drawn := l.runs(radioLinks...), l.runs(roomyLinks...), synthetic(1, 8)
	suite := Suite{
		{"radio down", loaded(radio, carrierFQ, call, download), []Goal{
			atLeast(bulkRatio, 1.2, 0.02), atMost(callRatio, 1.5, 0.04), atMost(reverseRatio, 1.12, 0.015), atMost(late, 0.03, 0.05),
		}},
		{"radio up", loaded(radio, carrierFQ, call, upload), []Goal{atLeast(bulkRatio, 1.1, 0.02), atMost(callRatio, 1.25, 0.03), atMost(late, 0.03, 0.05)}},
		{"radio no call", loaded(radio, direct, browse, download), []Goal{atLeast(bulkRatio, 0.88, 0.01), atMost(fetchP50, 480, 0.04)}},
		{"lte down", loaded(lte, carrierFQ, call, download), []Goal{
			atLeast(bulkRatio, 1.15, 0.02), atMost(callRatio, 1.25, 0.03), atMost(reverseRatio, 1.1, 0.015), atMost(late, 0.1, 0.02),
		}},
		{"lte up", loaded(lte, carrierFQ, call, upload), []Goal{atLeast(bulkRatio, 1, 0.02), atMost(callRatio, 1.35, 0.03)}},
		{"call alone", atEachPhase(loaded(lte[:min(1, len(lte))], nil, call)), []Goal{atMost(callRatio, 1.1, 0.03), atMost(reverseRatio, 1.1, 0.03)}},
		{"3g", loaded(l.runs(slowLinks...), carrierFQ, call, download), []Goal{atLeast(bulkRatio, 0.9, 0.02), atMost(callRatio, 1.3, 0.04)}},
		{"synthetic", loaded(drawn, carrierFQ, call, download), []Goal{atLeast(bulkRatio, 1.1, 0.04), atMost(callRatio, 1.5, 0.08)}},
		{"roomy up", atEachPhase(loaded(roomy[:min(1, len(roomy))], callAlone, bigCall, upload)), []Goal{atLeast(bulk, 9.7, 0.02), atMost(callAdded, 22, 0.12)}},
		{"roomy down", loaded(roomy[min(1, len(roomy)):], callAlone, bigCall, download), []Goal{atLeast(bulk, 36, 0.03), atMost(callAdded, 28, 0.12)}},
		{"steady", loaded(l.runs(stretch{down: "30", up: "10", seconds: 5}), nil, call, download), []Goal{atLeast(utilization, 0.96, 0.01), atMost(callP95, 53, 0.04)}},
	}
	return slices.Concat(suite, aggregated(&l), realCalls(&l), ownQueues(&l, radio), rivals("", radio), desktop(&l)), l.err
}

// aggregated plays a radio that gives most of its capacity only for a backlog.
func aggregated(l *library) Suite {
	runs := func(radio string, loads ...sim.Load) []Run {
		return atEachPhase(loaded(l.runs(stretch{down: "30", up: "12", seconds: 40, radio: radio}), nil, loads...))
	}
	goals := []Goal{atLeast(bulk, 21, 0.05), atMost(callAdded, 28, 0.12)}
	return Suite{
		{"carriers 50 ms", runs("lte,primary=0.3", bigCall, download), goals},
		{"carriers 100 ms", runs("lte,primary=0.3,backlog=100ms", call, download), goals},
	}
}

func withRadio(radio string, st stretch) stretch { st.radio = radio; return st }

func realCalls(l *library) Suite {
	verizon, tmobile := withRadio("lte", lteLinks[0]), withRadio("lte", lteLinks[3])
	steady, tight := stretch{down: "20", up: "5", radio: "lte"}, stretch{down: "4", up: "2.5", radio: "lte"}
	return Suite{
		{"webrtc alone", webRTC(l.runs(tight, verizon, radioLinks[0]), l.runs(steady, tight, tmobile), false), aloneGoals},
		{"webrtc loaded", loadedCalls(l), loadedGoals},
	}
}

func loadedCalls(l *library) []Run {
	down := l.runs(stretch{down: "20", up: "5", radio: "lte"}, withRadio("lte", lteLinks[0]), radioLinks[0], withRadio("nr", radioLinks[2]))
	return webRTC(down, l.runs(stretch{down: "20", up: "8", radio: "nr"}, withRadio("lte", lteLinks[3])), true)
}

// ownQueues plays networks that give the call lane a queue of its own.
func ownQueues(l *library, radio []Run) Suite {
	on := func(queue link.Discipline, runs []Run) []Run {
		return changed(runs, func(s *sim.Scenario) { s.Down.Queue, s.Up.Queue = queue, queue })
	}
	fixed, adaptive := loaded(radio, carrierFQ, call, download), loadedCalls(l)
	return Suite{
		{"fq_codel call", on(link.FQCoDel, fixed), []Goal{atLeast(bulkRatio, 0.95, 0.02), atMost(callRatio, 1.05, 0.02)}},
		{"l4s call", on(link.L4S, fixed), []Goal{atLeast(bulkRatio, 1.3, 0.02), atMost(callRatio, 1.1, 0.02)}},
		{"fq_codel picture", on(link.FQCoDel, adaptive), []Goal{atLeast(pictureRatio, 0.9, 0.04), atLeast(bulkRatio, 0.85, 0.04)}},
		{"l4s picture", on(link.L4S, adaptive), []Goal{atLeast(pictureRatio, 0.95, 0.04), atLeast(bulkRatio, 1, 0.04)}},
	}
}

// The goals of an adaptive call: alone against no tunnel, and beside a transfer against FQ-CoDel at the carrier.
var (
	aloneGoals = []Goal{atLeast(pictureRatio, 0.9, 0.03), atMost(ageRatio, 1.25, 0.05)}
	// The model has no jitter buffer, which in a browser makes the reference's picture older than the tunnel's.
	loadedGoals = []Goal{atLeast(pictureRatio, 0.8, 0.04), atMost(ageRatio, 1, 0.05), atLeast(movingRatio, 0.995, 0.005), atLeast(bulkRatio, 0.7, 0.04)}
)

// rivals puts a transfer of the phone's own beside the tunnel, in a buffer of 500 kB.
func rivals(prefix string, runs []Run) Suite {
	runs = changed(runs, func(s *sim.Scenario) { s.Duration, s.Down.Buffer, s.Up.Buffer = 50*time.Second, 500_000, 500_000 })
	goals := []Goal{atLeast(bulkRatio, 0.6, 0.1), atMost(callRatio, 1.15, 0.04), atLeast(crossRatio, 0.7, 0.1)}
	return Suite{
		{prefix + "rival down", loaded(runs, direct, call, download, sim.Load{Kind: sim.Cross}), goals},
		{prefix + "rival up", loaded(runs, direct, call, upload, sim.Load{Kind: sim.CrossUp}), goals},
	}
}

func desktop(l *library) Suite {
	steady := func(down, up string) []Run { return l.runs(stretch{down: down, up: up, seconds: 40, radio: "lte"}) }
	quiet := func(s sim.Scenario) sim.Scenario { s.Loads = s.Loads[:1]; return s }
	return Suite{
		{"desktop site", loaded(steady("10", "2"), direct, voice, sim.Load{Kind: sim.Site}), []Goal{
			atMost(callLost, 0.003, 0.5), atMost(reverseP95, 95, 0.04), atMost(siteRatio, 1.25, 0.04),
		}},
		{"desktop chatter", loaded(l.runs(radioLinks[0]), quiet, download, sim.Load{Kind: sim.Chatter}), []Goal{atLeast(bulkRatio, 0.95, 0.02)}},
		{"desktop work VPN", loaded(changed(steady("20", "5"), func(s *sim.Scenario) { s.WorkVPN = true }), nil, voice, download), []Goal{
			atMost(callP95, 72, 0.04), atLeast(bulk, 13, 0.04),
		}},
		{"desktop spent plan", loaded(steady("0.064", "0.064"), nil, download), []Goal{atLeast(bulk, 0.05, 0.03)}},
	}
}

// latencySuite judges the latency profile by the contest's power score, on the
// contest's link. One run's score is too noisy to search on.
func latencySuite(lte []Run) Suite {
	var runs []Run
	for _, r := range loaded(lte[:min(1, len(lte))], nil, sim.Load{Kind: sim.FloodDown}) {
		r.Scenario.Warmup, r.Scenario.Duration = 0, r.Scenario.Warmup+r.Scenario.Duration
		for r.Scenario.Seed = 1; r.Scenario.Seed <= 3; r.Scenario.Seed++ {
			runs = append(runs, r)
		}
	}
	return Suite{{"contest", runs, []Goal{atLeast(power, 48, 0.01)}}}
}

// Fast returns links too costly to play at each step of a search.
func Fast(folder string) (Suite, error) {
	l := library{folder: folder}
	runs := loaded(l.runs(fastLinks...), carrierFQ, call, download)
	return Suite{{"fast", runs, []Goal{atLeast(bulkRatio, 1.15, 0.02), atMost(callRatio, 1.3, 0.03)}}}, l.err
}

// HeldOut returns the suite that no search sees, with the goals of the training links that have a radio.
func HeldOut(folder string) (Suite, error) {
	l := library{folder: folder}
	recorded := l.runs(heldOutLinks...)
	down := []Goal{atLeast(bulkRatio, 1.2, 0.02), atMost(callRatio, 1.5, 0.04), atMost(reverseRatio, 1.12, 0.015), atMost(late, 0.03, 0.05)}
	half := len(recorded) / 2
	return append(Suite{
		{"held-out webrtc alone", webRTC(recorded[:half], recorded[half:], false), aloneGoals},
		{"held-out webrtc loaded", webRTC(recorded[:half], recorded[half:], true), loadedGoals},
		{"held-out down", loaded(recorded, carrierFQ, call, download), down},
		{"held-out up", loaded(recorded, carrierFQ, call, upload), []Goal{atLeast(bulkRatio, 1.1, 0.02), atMost(callRatio, 1.25, 0.03), atMost(late, 0.03, 0.05)}},
		{"held-out no call", loaded(recorded, direct, browse, download), []Goal{atLeast(bulkRatio, 0.88, 0.01), atMost(fetchP50, 480, 0.04)}},
		{"held-out synthetic", loaded(synthetic(2, 16), carrierFQ, call, download), down[:2]},
	}, rivals("held-out ", recorded)...), l.err
}
