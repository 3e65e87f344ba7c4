package status

import (
	"cmp"
	"fmt"
	"slices"
)

// PathActive is the state of the path that carries the traffic, or leads those that share it.
const PathActive = "active"

// Relay returns a client's one peer.
func (s Snapshot) Relay() (Peer, bool) {
	if s.Role != RoleClient || len(s.Peers) == 0 {
		return Peer{}, false
	}
	return s.Peers[0], true
}

// ActivePath returns the path whose state is PathActive.
func (p Peer) ActivePath() (Path, bool) {
	i := slices.IndexFunc(p.Paths, func(path Path) bool { return path.State == PathActive })
	if i < 0 {
		return Path{}, false
	}
	return p.Paths[i], true
}

// Interface names the link that a client's path takes.
func (p Path) Interface() string { return cmp.Or(p.Link, p.Name) }

// Line sums up a snapshot for a status bar.
func Line(s Snapshot) string {
	relay, isClient := s.Relay()
	switch {
	case !isClient:
		connected := slices.DeleteFunc(slices.Clone(s.Peers), func(p Peer) bool { return p.State != StateConnected })
		return fmt.Sprintf("%d of %d clients", len(connected), len(s.Peers))
	case s.PausedSeconds > 0:
		return "paused " + age(s.PausedSeconds)
	case s.Direct && len(s.Portals) == 0:
		return "direct"
	case relay.State != StateConnected && len(s.Portals) > 0:
		return "portal"
	case relay.State != StateConnected:
		return "connecting"
	}
	line := fmt.Sprintf("↓%s ↑%s %s", rate(relay.Receive.ActualBitsPerSecond), rate(relay.Send.ActualBitsPerSecond), milliseconds(relay.RTTSeconds))
	path, ok := relay.ActivePath()
	if !ok { // The first release names no path.
		return line
	}
	if plan, _ := s.PlanOf(path.Interface()); plan.CapBytes > 0 {
		line += fmt.Sprintf(", %d%% of cap", 100*plan.UsedBytes/plan.CapBytes)
	}
	return Printable(path.Interface()) + " " + line
}
