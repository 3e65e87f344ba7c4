package status

import "testing"

func TestLine(t *testing.T) {
	const figures = "↓640 bit/s ↑1.0 Mbit/s 48 ms"
	for want, change := range map[string]func(*Snapshot){
		"usb0 " + figures:                  func(*Snapshot) {},
		figures:                            func(s *Snapshot) { s.Peers[0].Paths = nil },
		"a\ufffdb " + figures:              func(s *Snapshot) { s.Peers[0].Paths[1].Name = "a\nb" },
		"usb0 " + figures + ", 83% of cap": func(s *Snapshot) { s.DataPlans = []DataPlan{{Links: []string{"usb0"}, UsedBytes: 83, CapBytes: 100}} },
		"connecting":                       func(s *Snapshot) { s.Peers[0].State = StateConnecting },
		"portal":                           func(s *Snapshot) { s.Peers[0].State, s.Portals = StateConnecting, []Portal{{}} },
		"direct":                           func(s *Snapshot) { s.Direct = true },
		"paused 4m59s":                     func(s *Snapshot) { s.PausedSeconds = 299.5 },
		"1 of 2 clients":                   func(s *Snapshot) { s.Role, s.Peers = RoleRelay, append(s.Peers, Peer{State: StateWaiting}) },
	} {
		s := example(t)
		s.Peers[0].Paths = []Path{{Name: "wlan0", State: "standby"}, {Name: "usb0", State: PathActive}}
		if change(&s); Line(s) != want {
			t.Errorf("got %q, want %q", Line(s), want)
		}
	}
}
