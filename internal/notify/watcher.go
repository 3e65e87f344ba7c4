package notify

import (
	"cmp"
	"fmt"
	"time"

	"sprouttunnel/internal/status"
)

const (
	// patience outlasts a restart, a change of network and a short tunnel on the railway.
	patience = 10 * time.Second
	// meteredQuiet keeps a link that comes and goes from being announced each time.
	meteredQuiet = 10 * time.Minute
)

// A notice is one notification. It is shown again only when its summary changes.
type notice struct {
	summary, body string
	urgent        bool
}

// A topic has one notice at a time, and the next replaces it.
type topic string

const (
	topicConnection topic = "connection"
	topicPortal     topic = "portal"
	topicPause      topic = "pause"
	topicMetered    topic = "metered"
	// topicPlan is followed by the plan's name.
	topicPlan topic = "plan "
)

// A watcher decides what the user should have been told, from snapshots alone.
type watcher struct {
	// ran is set once the daemon has answered. downSince is zero while the relay does.
	ran       bool
	downSince time.Time
	// connection is the last that was said about that.
	connection notice
	// link is the last active one, and metered the notice of the move to it, if that was due.
	link      string
	metered   notice
	meteredAt time.Time
	// plans outlast the daemon's restarts, so that those repeat no warning.
	plans []status.DataPlan
}

// observe returns the notices that hold now. s is empty unless the daemon is running.
func (w *watcher) observe(now time.Time, s status.Snapshot, running bool) map[topic]notice {
	w.followConnection(now, s, running)
	w.followLink(now, s)
	notices := map[topic]notice{topicConnection: w.connection, topicMetered: w.metered}
	if s.PausedSeconds > 0 { // Another user or a script may have asked for it.
		notices[topicPause] = notice{summary: "The tunnel is paused", body: "New connections are not protected. “sprouttunnel resume” ends the pause."}
	} else if len(s.Portals) > 0 {
		// The network chooses the sign-in address, and desktops turn addresses into links, so it is left out.
		notices[topicPortal] = notice{
			summary: cmp.Or(s.Portals[0].Link, "The network") + " wants you to sign in",
			body:    "Run “sprouttunnel pause”, then open any http:// page in a browser.",
		}
	}
	if running {
		w.plans = s.DataPlans
	}
	for _, plan := range w.plans {
		if summary, due := planSummaries[plan.State]; due {
			notices[topicPlan+topic(plan.Name)] = notice{fmt.Sprintf(summary, plan.Name), plan.String() + ".", plan.State == status.PlanReached}
		}
	}
	return notices
}

var planSummaries = map[string]string{status.PlanNear: "%s is near its data cap", status.PlanReached: "%s has reached its data cap"}

func (w *watcher) followConnection(now time.Time, s status.Snapshot, running bool) {
	w.ran = w.ran || running
	relay, _ := s.Relay()
	if relay.State == status.StateConnected && !s.Direct {
		if w.downSince = (time.Time{}); w.connection != (notice{}) {
			w.connection = notice{summary: "The tunnel is back", body: "Traffic goes through the relay again."}
		}
		return
	}
	// A portal and a pause have their own notices.
	explained := !w.ran || len(s.Portals) > 0 || s.PausedSeconds > 0
	if w.downSince.IsZero() || explained {
		w.downSince = now
	}
	switch {
	case s.Direct:
		w.connection = notice{"The relay is down, so traffic goes out directly", "It is unprotected, and calls may lag, until the relay answers.", true}
	case now.Sub(w.downSince) < patience:
	case !running:
		w.connection = notice{summary: "SproutTunnel has stopped", body: "Start it with “sudo systemctl start sprouttunnel”."}
	default:
		w.connection = notice{summary: "The relay does not answer", body: cmp.Or(relay.Reason, "“sprouttunnel status” has more.")}
	}
}

// followLink says nothing of the link on which it first finds the tunnel, since that is no move.
func (w *watcher) followLink(now time.Time, s status.Snapshot) {
	relay, _ := s.Relay()
	path, ok := relay.ActivePath()
	if !ok || relay.State != status.StateConnected {
		return
	}
	if link := path.Interface(); link != w.link {
		moved := w.link != ""
		if w.link, w.metered = link, (notice{}); moved && path.Metered && now.Sub(w.meteredAt) >= meteredQuiet {
			w.metered, w.meteredAt = notice{summary: "Now on " + link + ", which is metered"}, now
			if plan, ok := s.PlanOf(link); ok {
				w.metered.body = plan.String() + "."
			}
		}
	}
}
