package loss

import (
	"cmp"
	"math/rand/v2"
	"testing"
	"time"

	"sprouttunnel/internal/congestion/control"
)

const (
	ms               = time.Millisecond
	rtt, reportEvery = 40 * ms, 10 * ms
	packet           = control.PacketBytes
	// linkRate is what a script sends when it has no limit.
	linkRate = 730e3
)

// A script sends whole packets as fast as its Judge allows, and loses those that the test dictates.
type script struct {
	Judge
	now      time.Duration
	evidence Evidence
	loss     func(sent float64) (lost float64)
	last     control.Report
	credit   float64
}

func (s *script) report(sent, lost float64) {
	s.now += reportEvery
	s.last = control.Report{Now: s.now, Received: int64(sent - lost), Lost: int64(lost), InFlight: 40 * packet, MinRTT: rtt, Cut: s.now - rtt}
	s.Observe(&s.last, s.evidence)
}

// run returns the rate sent and the share lost.
func (s *script) run(d time.Duration) (rate, share float64) {
	var sentInAll, lostInAll float64
	for range d / reportEvery {
		s.credit += min(cmp.Or(s.last.RateLimit, linkRate), linkRate) * reportEvery.Seconds()
		sent := float64(int(s.credit/packet) * packet)
		lost := s.loss(sent)
		s.report(sent, lost)
		s.credit, sentInAll, lostInAll = s.credit-sent, sentInAll+sent, lostInAll+lost
	}
	return sentInAll / d.Seconds(), lostInAll / sentInAll
}

func policedTo(rate float64) *script {
	const bucket = 100e3
	tokens := bucket
	return &script{loss: func(sent float64) float64 {
		tokens = min(tokens+rate*reportEvery.Seconds(), bucket)
		lost := max(sent-tokens, 0)
		tokens -= sent - lost
		return lost
	}}
}

func TestLossThatStopsAtALowerRateIsAPolicer(t *testing.T) {
	// At some rates a sample ends just as the policer's bucket runs out.
	for policed := 300e3; policed <= 500e3; policed += 25e3 {
		s := policedTo(policed)
		s.run(3 * time.Second)
		if rate, lost := s.run(30 * time.Second); rate < 0.9*policed || lost > 0.015 {
			t.Errorf("policed to %.0f: sent %.0f bytes a second and lost %.3f", policed, rate, lost)
		}
		s.loss = func(float64) float64 { return 0 }
		s.run(policerMemory)
		if rate, _ := s.run(time.Second); rate < 0.9*linkRate {
			t.Errorf("%.0f bytes a second once the policer of %.0f has gone", rate, policed)
		}
	}
}

func TestLossThatGoesOnAtALowerRateIsRandom(t *testing.T) {
	for _, share := range []float64{0.005, 0.02, 0.05, 0.2} {
		rng := rand.New(rand.NewPCG(1, 1))
		s := script{loss: func(sent float64) (lost float64) {
			for ; sent > 0; sent -= packet {
				if rng.Float64() < share {
					lost += packet
				}
			}
			return lost
		}}
		if rate, _ := s.run(60 * time.Second); rate < 0.94*linkRate {
			t.Errorf("with %v lost: %.0f bytes a second", share, rate)
		}
	}
}

func TestIsolatedLossNeedsNoTestForAPolicer(t *testing.T) {
	s := script{evidence: Evidence{Isolated: true}}
	for range 1000 {
		if s.report(20*packet, packet); s.last.RateLimit != 0 {
			t.Fatalf("a limit of %.0f at %v", s.last.RateLimit, s.now)
		}
	}
}

func TestARivalsLossIsNoPolicer(t *testing.T) {
	s := policedTo(300e3)
	if s.run(3 * time.Second); s.last.RateLimit == 0 {
		t.Fatal("the policer was not found")
	}
	s.evidence.Competing = true
	if rate, _ := s.run(3 * time.Second); rate < 0.99*linkRate {
		t.Errorf("%.0f bytes a second beside a rival", rate)
	}
}

func TestIsolatedLossesInARowAreRandom(t *testing.T) {
	var s script
	for i, step := range []struct{ isolated, congested, random bool }{
		{true, false, false}, {false, true, false}, {true, false, false}, {true, false, true}, {false, false, true},
	} {
		s.evidence.Isolated = step.isolated
		if s.report(100*packet, packet); s.last.Congested != step.congested || s.Random(s.now) != step.random {
			t.Errorf("loss %d: congested %v, random %v", i, s.last.Congested, s.Random(s.now))
		}
	}
	if later := s.now + memory; !s.Lossy(s.now) || s.Lossy(later) || s.Random(later) {
		t.Error("the verdict does not last as long as its memory")
	}
}

func TestOnlyHiddenCongestionCutsTheWindow(t *testing.T) {
	for evidence, cut := range map[Evidence]bool{
		{Hidden: true}:                  true,
		{Hidden: true, Competing: true}: true,
		{Hidden: true, Isolated: true}:  false,
		{Hidden: true, Reliable: true}:  false,
		{}:                              false,
	} {
		s := script{evidence: evidence}
		s.report(10*packet, packet) // of 50 in flight
		s.report(10*packet, packet) // part of the same event
		blocked := func(after time.Duration, packets int64) bool {
			return s.SendAt(s.now+after, rtt, packets*packet) == control.Never
		}
		if blocked(0, 34) || blocked(0, 36) != cut || blocked(5*time.Second, 50) {
			t.Errorf("%+v: %+v", evidence, s.limit)
		}
	}
}
