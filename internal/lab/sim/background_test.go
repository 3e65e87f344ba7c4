package sim

import (
	"testing"
	"time"
)

func TestABackgroundTransferYieldsAndFills(t *testing.T) {
	for _, rates := range [][2]float64{{20, 5}, {2, 1}} {
		for _, kind := range []Kind{Download, Upload} {
			run := func(loads ...Load) Direction {
				s := overLTE(t, rates[0], rates[1], "idle")
				s.Loads = loads
				if kind == Upload {
					return play(t, s).Up
				}
				return play(t, s).Down
			}
			plain, backup := Load{Kind: kind}, Load{Kind: kind, background: true}
			alone := run(plain).BulkMbps
			atLeast(t, "a background transfer's ratio alone", run(backup).CrossMbps/alone, 0.95)
			for _, backup.Flows = range []int{1, 8} {
				both := run(backup, Load{Kind: kind, Start: 3 * time.Second})
				atLeast(t, "a transfer's ratio beside it", both.BulkMbps/alone, 0.9)
				atLeast(t, "what it keeps", both.CrossMbps/alone, 0.02)
			}
		}
	}
}
