package sweep

import (
	"slices"
	"testing"

	"sprouttunnel/internal/lab/sim"
)

// This is a slice of what `make sweep` plays. docs/figures.md lists the kinds of harm that remain, and these are their seeds.
var knownHarm = []uint64{0, 6}

func TestTheTunnelIsNoWorseThanNone(t *testing.T) {
	harms, err := Run(0, 40)
	if err != nil {
		t.Fatal(err)
	}
	for _, h := range harms {
		if !slices.Contains(knownHarm, h.Seed) {
			t.Error(h)
		}
	}
}

func TestEachCheckSeesItsHarm(t *testing.T) {
	good := sim.Direction{}
	good.CallP95Ms, good.CallInTime, good.PictureMbps, good.PictureP95Ms, good.BulkMbps, good.CrossMbps = 60, 1, 2, 100, 10, 10
	bad := sim.Direction{}
	bad.CallP95Ms, bad.CallLost, bad.CallInTime, bad.PictureMbps, bad.PictureP95Ms, bad.BulkMbps, bad.CrossMbps = 200, 0.1, 0.9, 0.5, 400, 1, 1
	for _, c := range checks {
		if !c.harmful(&bad, &good) || c.harmful(&good, &good) || c.harmful(&good, &bad) {
			t.Errorf("%s misjudges", c.name)
		}
	}
}
