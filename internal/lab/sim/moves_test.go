package sim

import (
	"fmt"
	"testing"
	"time"

	"sprouttunnel/internal/lab/link"
	"sprouttunnel/internal/lab/trace"
	"sprouttunnel/internal/session"
	"sprouttunnel/internal/session/links"
)

// moves plays a scenario and returns its changes of link, each with its time in the run.
func moves(t *testing.T, s Scenario) (all []links.Move) {
	var last links.Move
	s.Step, s.Watch = 100*time.Millisecond, func(now Snapshot) {
		if move := now.LastMove; move != last {
			last, move.At = move, now.Now
			all = append(all, move)
		}
	}
	play(t, s)
	return all
}

const flappingMinutes = 5

func TestRecordedPairsCauseNoFlapping(t *testing.T) {
	for _, c := range []struct{ first, second, loads string }{
		{"ATT-LTE-driving-2016", "ATT-LTE-driving-2016", "call"},
		{"ATT-LTE-driving-2016", "TMobile-LTE-short", "web"},
		{"ATT-LTE-driving", "TMobile-UMTS-driving", "call"},
		{"TMobile-UMTS-driving", "TMobile-UMTS-driving", "call,download"},
		{"Verizon-EVDO-driving", "Verizon-LTE-short", "web"},
		{"Verizon-LTE-short", "ATT-LTE-driving-2016", "call,download"},
	} {
		t.Run(fmt.Sprint(c), func(t *testing.T) {
			t.Parallel()
			count := requireNoFlapping(t, recorded(t, c.first), recorded(t, c.second), c.loads)
			atMost(t, "the number of moves", float64(count), flappingMinutes)
		})
	}
}

func TestSyntheticPairsCauseNoFlapping(t *testing.T) {
	for seed, loads := range []string{"call", "web", "call,download", "download"} {
		t.Run(loads, func(t *testing.T) {
			t.Parallel()
			fading := trace.Cellular{
				Mbps: 1.5, Spread: 1, Memory: 5 * time.Second, Gap: 5 * time.Millisecond,
				OutageEvery: 30 * time.Second, Outage: 2 * time.Second, Length: 3 * time.Minute,
			}
			pair := trace.Pair{Down: fading.Trace(uint64(2 * seed)), Up: fading.Trace(uint64(2*seed + 1))}
			if requireNoFlapping(t, pair, pair, loads) < 2 {
				t.Error("the links are too steady to show anything")
			}
		})
	}
}

// requireNoFlapping plays two links, the second a minute into its traces. Within
// a minute of a move, only the death of the link in use may cause another.
func requireNoFlapping(t *testing.T, first, second trace.Pair, loads string) (count int) {
	s := New(first.Down, first.Up)
	s.Second = &SecondLink{
		Down: link.Config{Trace: second.Down.From(time.Minute), Delay: s.Down.Delay},
		Up:   link.Config{Trace: second.Up.From(time.Minute), Delay: s.Up.Delay},
	}
	s.Loads, _ = ParseLoads(loads)
	s.Warmup, s.Duration = 0, flappingMinutes*time.Minute
	all := moves(t, s)
	for i, m := range all {
		t.Logf("%v: %s", m.At.Round(time.Second), m.Cause)
		if i > 0 && m.At-all[i-1].At < time.Minute && m.Cause != links.Silent {
			t.Error("that is within a minute of the last move")
		}
	}
	return len(all)
}

func TestACallAndADownloadLeaveALossyLink(t *testing.T) {
	s := twoLinks(session.Failover, 20, 10, 20*time.Millisecond).WithLinks(func(c *link.Config) { c.Loss = 0.2 })
	if all := moves(t, s); len(all) != 1 || all[0].At > 5*time.Second {
		t.Errorf("the moves are %+v", all)
	}
}

func recorded(t *testing.T, name string) trace.Pair {
	pair, err := trace.LoadPair("../../../../shared/traces/" + name)
	if err != nil {
		t.Skipf("the %s traces are not in ../shared/traces: %v", name, err)
	}
	return pair
}
