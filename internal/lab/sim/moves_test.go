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

func TestRecordedPairsCauseNoFlapping(t *testing.T) {
	const minutes = 5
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
			first, second := recorded(t, c.first), recorded(t, c.second)
			s := New(first.Down, first.Up)
			s.Second = &SecondLink{
				Down: link.Config{Trace: second.Down.From(time.Minute), Delay: s.Down.Delay},
				Up:   link.Config{Trace: second.Up.From(time.Minute), Delay: s.Up.Delay},
			}
			s.Loads, _ = ParseLoads(c.loads)
			s.Warmup, s.Duration = 0, minutes*time.Minute
			all := moves(t, s)
			for _, m := range all {
				t.Logf("%v: %s", m.At.Round(time.Second), m.Cause)
			}
			atMost(t, "the number of moves", float64(len(all)), minutes)
		})
	}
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
