package direct

import (
	"slices"
	"testing"
	"time"
)

func TestWhenTrafficChangesItsWay(t *testing.T) {
	between := func(second int, spans ...int) bool {
		for span := range slices.Chunk(spans, 2) {
			if span[0] <= second && second < span[1] {
				return true
			}
		}
		return false
	}
	for name, c := range map[string]struct {
		// silent and linkless list the seconds at which such spells begin and end.
		silent, linkless, changes []int
	}{
		"down at the start":          {silent: []int{0, 20}, changes: []int{3, 22}},
		"short stalls":               {silent: []int{10, 12, 13, 16, 17, 19}},
		"no link":                    {silent: []int{10, 101}, linkless: []int{10, 100}},
		"a link but no relay":        {silent: []int{10, 200}, linkless: []int{10, 100}, changes: []int{103, 202}},
		"the link goes while direct": {silent: []int{10, 51}, linkless: []int{30, 50}, changes: []int{13, 30}},
		"a relapse, and a later one": {silent: []int{10, 20, 30, 40, 300, 310}, changes: []int{13, 22, 33, 44, 303, 312}},
		"a relay that keeps failing": {silent: []int{0, 5, 8, 13, 16, 21, 24, 29, 32, 37, 40, 45}, changes: []int{3, 7, 11, 49}},
	} {
		var s Switch
		var changes []int
		for second, direct := 0, false; second < 400; second++ {
			if s.Observe(time.Unix(int64(second), 0), !between(second, c.linkless...), !between(second, c.silent...)) != direct {
				changes, direct = append(changes, second), !direct
			}
		}
		if !slices.Equal(changes, c.changes) || !s.Settled() {
			t.Errorf("%s: changes at %v, want %v; settled: %t", name, changes, c.changes, s.Settled())
		}
	}
}

func TestProbesSlowDown(t *testing.T) {
	var s Switch
	var probes [10]int
	for second := range 600 {
		now := time.Unix(int64(second), 0)
		if s.Observe(now, true, second < 60); s.TakeProbe(now) {
			probes[second/60]++
		}
	}
	if probes[0] != 0 || probes[2] != 60 || probes[9] != 12 {
		t.Errorf("probes in each minute: %v", probes)
	}
}
