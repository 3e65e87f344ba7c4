package pausebudget

import (
	"strings"
	"testing"
	"time"

	"pgregory.net/rapid"

	"sprouttunnel/internal/proptest"
)

func TestAPauseThatEndsEarlyCostsOnlyWhatItUsed(t *testing.T) {
	var b Budget
	now := time.Duration(0)
	for range 46 {
		if err := b.Check(now, longest); err != nil {
			t.Fatalf("after %v: %v", now, err)
		}
		b.Begin(now, longest)
		now += time.Minute
		b.End(now)
	}
	if err := b.Check(now, longest); err == nil || !strings.Contains(err.Error(), "14m0s of that is left") {
		t.Errorf("after 46 minutes: %v", err)
	}
	if err := b.Check(now+window, longest); err != nil {
		t.Errorf("a day later: %v", err)
	}
}

func TestNoSeriesOfPausesExceedsTheBudget(t *testing.T) {
	proptest.Check(t, func(t *rapid.T) {
		var b Budget
		var open []span
		now := time.Duration(0)
		for range 200 {
			now += rapid.SampledFrom([]time.Duration{time.Second, time.Minute, 14 * time.Minute, 3 * time.Hour}).Draw(t, "wait")
			length := rapid.SampledFrom([]time.Duration{0, time.Second, 5 * time.Minute, longest, 24 * time.Hour}).Draw(t, "length")
			if length > 0 && b.Check(now, length) != nil {
				continue
			}
			if b.End(now); length > 0 {
				b.Begin(now, length)
			}
			if n := len(open); n > 0 {
				open[n-1].end = min(open[n-1].end, now)
			}
			open = append(open, span{now, now + length})
			var total time.Duration
			for _, p := range open {
				total += max(0, p.end-max(p.start, now+length-window))
			}
			if total > allowance {
				t.Fatalf("the kill switch is open for %v in the day before %v", total, now+length)
			}
		}
	})
}
