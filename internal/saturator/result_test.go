package saturator

import (
	"slices"
	"testing"
	"time"
)

func TestStarvedSeconds(t *testing.T) {
	d := Direction{{At: 500 * ms, Starved: 40 * ms}, {At: 1200 * ms, Starved: 30 * ms}, {At: 1300 * ms, Starved: 30 * ms}, {At: 5020 * ms, Starved: 1500 * ms}}
	if got := d.StarvedSeconds(); !slices.Equal(got, []int{1, 3, 4}) {
		t.Errorf("got %v", got)
	}
}

// trains is a second of a link that carries 1000 bytes a millisecond, and has work for the first part of each period.
func trains(busy, period time.Duration) (arrivals []Arrival) {
	for start := time.Duration(0); start <= time.Second; start += period {
		for at := ms; at <= busy; at += ms {
			a := Arrival{At: start + at, Bytes: 1000}
			if at == ms && start > 0 {
				a.Starved = period - busy
			}
			arrivals = append(arrivals, a)
		}
	}
	return arrivals
}

func TestOnlyShortDrySpellsAreFilled(t *testing.T) {
	for name, c := range map[string]struct {
		arrivals []Arrival
		want     int
	}{
		"never dry":                {trains(100*ms, 100*ms), 1100},
		"dry between trains":       {trains(30*ms, 100*ms), 1030},
		"perhaps an outage":        {trains(100*ms, 500*ms), 300},
		"too little work to judge": {trains(ms, 250*ms), 5},
	} {
		got := Direction(fillDrySpells(c.arrivals)).Opportunities(1000)
		if len(got) != c.want || len(slices.Compact(got)) != c.want {
			t.Errorf("%s: %d opportunities, want %d in distinct milliseconds", name, len(got), c.want)
		}
	}
}

func TestFillingCannotOverflowATrace(t *testing.T) {
	const first = MaxData - 2500
	filled := fillDrySpells([]Arrival{{At: ms, Bytes: first}, {At: 12 * ms, Bytes: 1000, Starved: 10 * ms}})
	if want := []Arrival{{At: ms, Bytes: first}, {At: 2 * ms, Bytes: 1000}, {At: 12 * ms, Bytes: 1000, Starved: 10 * ms}}; !slices.Equal(filled, want) {
		t.Errorf("got %v", filled)
	}
}
