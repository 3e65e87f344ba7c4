package tunnel

import (
	"slices"
	"testing"
	"time"
)

func TestInputGathersOnlyAfterAMiddlingPass(t *testing.T) {
	w, err := newWaiter()
	if err != nil {
		t.Fatal(err)
	}
	defer w.close()
	w.wake()
	for moved, gathers := range map[int]bool{minBatch - 1: false, minBatch: true, maxBatch: true, maxBatch + 1: false} {
		// A busy machine stretches some waits, and a signal cuts some short.
		waits := make([]time.Duration, 8*busyStreak)
		for i := range waits {
			began := time.Now()
			if !w.wait(0, time.Hour, moved) {
				t.Fatal("the input went unnoticed")
			}
			waits[i] = time.Since(began)
		}
		if slices.Sort(waits); (waits[len(waits)/2] >= gatherTime) != gathers {
			t.Errorf("after %d packets, the median wait was %v", moved, waits[len(waits)/2])
		}
	}
}
