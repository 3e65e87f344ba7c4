package sim

import (
	"slices"
	"testing"
	"time"

	"sprouttunnel/internal/congestion"
	"sprouttunnel/internal/congestion/remy"
	"sprouttunnel/internal/lab/trace"
)

// The warnings of `check` rest on congestion.TunedBy.
func TestASettingTunesOnlyTheControllersThatListIt(t *testing.T) {
	rules := slices.Clone(remy.Builtin().Rules())
	for i := range rules {
		rules[i].Action = rules[0].Action
	}
	table, err := remy.New(rules)
	if err != nil {
		t.Fatal(err)
	}
	extremes := map[string]congestion.Settings{
		"profile":      {Profile: "latency"},
		"confidence":   {Confidence: congestion.MaxConfidence},
		"delay_budget": {DelayBudget: congestion.MinDelayBudget},
		"delta":        {Delta: congestion.MaxDelta},
		"remy_table":   {Rules: table},
	}
	for _, controller := range congestion.Names(false) {
		flood := func(settings congestion.Settings) float64 {
			s := New(trace.LTE(20))
			s.Loads, s.Warmup, s.Duration = []Load{{Kind: FloodDown}}, time.Second, 2*time.Second
			s.Settings = settings
			s.Settings.Controller = controller
			return play(t, s).Down.BulkMbps
		}
		plain := flood(congestion.Settings{})
		for setting, tuned := range congestion.TunedBy {
			if scheme, _ := congestion.Lookup(controller); scheme.Reporting == congestion.ReportEachBatch && (setting == "profile" || setting == "confidence") {
				continue // These reach only the forecast that bounds such a controller's queues.
			}
			if got, listed := flood(extremes[setting]), slices.Contains(tuned, controller); listed != (got != plain) {
				t.Errorf("%s takes %s from %v to %v Mbit/s, and listed is %v", setting, controller, plain, got, listed)
			}
		}
	}
}
