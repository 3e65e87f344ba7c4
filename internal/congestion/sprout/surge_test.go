package sprout

import (
	"slices"
	"testing"
	"time"

	"sprouttunnel/internal/congestion/control"
)

func TestSurgesComeOnlyUntilABacklogIsSeenAndOnlyFromAFullQueue(t *testing.T) {
	const rate = 1e6
	for name, c := range map[string]struct {
		report control.Report
		want   []int
	}{
		"none is seen":       {control.Report{Waiting: 150e3}, []int{0, 2, 6, 14, 30, 62, 122}},
		"too little waits":   {control.Report{Waiting: 50e3}, nil},
		"a fade has made it": {control.Report{Waiting: 150e3, Queued: wakeDelay}, nil},
		"the buffer is full": {control.Report{Waiting: 150e3, Congested: true}, nil},
	} {
		var s surge
		var seconds []int
		for r := c.report; r.Now < 150*time.Second; r.Now += time.Second {
			s.observe(&r, r.Queued, false)
			if s.start(&r, r.Queued, rate); s.active(r.Now) {
				seconds = append(seconds, int(r.Now/time.Second))
			}
		}
		if !slices.Equal(seconds, c.want) {
			t.Errorf("%s: surges at %v s, want %v", name, seconds, c.want)
		}
	}
}
