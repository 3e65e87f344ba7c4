package session

import (
	"strings"
	"testing"
	"time"

	"sprouttunnel/internal/session/links"
)

// limit gives each of the client's links a limit, in the host's order of preference.
func (w *world) limit(limits ...links.Limit) {
	var paths []PathConfig
	for id, limit := range limits {
		paths = append(paths, PathConfig{ID: PathID(id), Name: []string{"usb0", "wlan0"}[id], Endpoints: w.config.Endpoints, Limit: limit})
	}
	w.client.SetPaths(w.now, paths...)
}

func TestALimitedLinkIsKeptForCallsAndFailover(t *testing.T) {
	for _, limit := range []links.Limit{links.Spared, links.CallsOnly} {
		for mode, state := range map[Mode]PathState{Failover: PathStandby, Calls: PathCalls, Bond: PathCalls} {
			w, channels := wired(t, 2, false, func(w *world) { w.config.Multipath = mode })
			w.limit(limit, links.Unlimited)
			w.call(2 * time.Second)
			w.requireStates(state, PathActive)
			if reason := w.client.stats.LastMove.Reason(); !strings.Contains(reason, "usb0's data is limited") {
				t.Errorf("the reason is %q", reason)
			}

			channels[1].rate = 0.5 * mbit
			w.download(3 * time.Second)
			channels[0].bytes = 0
			if w.download(20 * time.Second); channels[0].bytes > 5000 {
				t.Errorf("%v, limit %d: a slow download cost the limited link %d bytes", mode, limit, channels[0].bytes)
			}

			channels[1] = channel{loss: 1}
			w.call(2 * time.Second)
			if got := w.client.Carrying(); got != "usb0" || w.now-w.down.last > 100*ms {
				t.Errorf("%v, limit %d: %s carries the traffic", mode, limit, got)
			}
			channels[1] = channel{}
			w.call(3 * time.Second)
			w.requireStates(state, PathActive)
		}
	}
}

func TestLossIsWorthASparedLinkButNotOneAtItsCap(t *testing.T) {
	w, channels := wired(t, 2, false)
	w.limit(links.Unlimited, links.Spared)
	channels[0].loss = 0.15
	w.call(6 * time.Second)
	w.requireMoves(1, 1, links.Loss)

	w.limit(links.Unlimited, links.CallsOnly)
	w.call(30 * time.Second)
	w.requireMoves(2, 0, links.Preferred)
}
