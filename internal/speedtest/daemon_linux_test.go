package speedtest

import (
	"testing"

	"sprouttunnel/internal/status"
)

func TestAllowanceHonoursTheCapsOfLinksInUse(t *testing.T) {
	const mb = 1_000_000
	for name, c := range map[string]struct {
		phone             status.Path
		left, asked, want int64
	}{
		"plenty left":    {status.Path{Name: "usb0", State: "active"}, 900 * mb, 0, DefaultBytes},
		"little left":    {status.Path{Name: "usb0", State: "active"}, 30 * mb, 0, 15 * mb},
		"asked for less": {status.Path{Name: "usb0", State: "active"}, 30 * mb, 6 * mb, 6 * mb},
		"too little":     {status.Path{Name: "usb0", State: "bonded"}, 9 * mb, 0, 0},
		"over the cap":   {status.Path{Name: "tcp", Link: "usb0", State: "active"}, -mb, 0, 0},
		"standing by":    {status.Path{Name: "usb0", State: "standby"}, 0, 0, DefaultBytes},
		"out of range":   {status.Path{}, 0, -1, 0},
	} {
		s := status.Snapshot{
			Role: status.RoleClient, Peers: []status.Peer{{Paths: []status.Path{{Name: "wlan0", State: "active"}, c.phone}}},
			DataPlans: []status.DataPlan{{Links: []string{"usb0"}, CapBytes: 1000 * mb, UsedBytes: uint64(1000*mb - c.left)}},
		}
		if got, err := allowance(s, Request{c.asked}); got != c.want || (err != nil) != (c.want == 0) {
			t.Errorf("%s: got %d, %v", name, got, err)
		}
	}
}
