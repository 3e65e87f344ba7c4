package tune

import (
	"io"
	"testing"
	"time"

	"sprouttunnel/internal/congestion/sprout"
)

func TestSearchMendsABadBudget(t *testing.T) {
	var l library
	runs := loaded(l.runs(stretch{down: "4", up: "2", seconds: 2}), nil, call, download)
	suite := Suite{{"steady", runs, []Goal{atMost(callP95, 60, 0.1)}}}
	start := sprout.Profile("balanced")
	start.Budget = 80 * time.Millisecond
	found, err := Search(suite, start, 3, 1, io.Discard)
	if err != nil {
		t.Fatal(err)
	}
	before, _ := suite.Score(start)
	after, _ := suite.Score(found)
	if found.Budget >= start.Budget || after[0].Mean > 0.8*before[0].Mean {
		t.Errorf("the call's p95 went from %v to %v with %s", before[0].Mean, after[0].Mean, Format(found))
	}
}

func TestHeldOutLinksShareNoSecondWithTheTrainingLinks(t *testing.T) {
	const warmup = 5
	for _, seen := range [][]stretch{lteLinks, slowLinks, fastLinks, radioLinks, roomyLinks} {
		for _, a := range seen {
			for _, b := range heldOutLinks {
				overlap := a.start < b.start+warmup+b.seconds && b.start < a.start+warmup+a.seconds
				if (overlap && (a.down == b.down || a.up == b.up)) || (a.radio == b.radio && a.jitterUp == b.jitterUp) {
					t.Errorf("%+v and %+v", a, b)
				}
			}
		}
	}
}

func FuzzSet(f *testing.F) {
	for _, list := range []string{"Budget=9ms,Confidence=0.7", "Budget=9", "Tuning=1", "nothing=1", "Wander=NaN", ""} {
		f.Add(list)
	}
	f.Fuzz(func(t *testing.T, list string) {
		var p, again sprout.Params
		if Set(&p, list) == nil && (Set(&again, Format(p)) != nil || again != p) {
			t.Fatalf("%s came back as %s", Format(p), Format(again))
		}
	})
}
