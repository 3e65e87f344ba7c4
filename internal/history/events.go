package history

import (
	"slices"

	"sprouttunnel/internal/status"
)

// The states of a path that matter here.
const pathActive, pathCalls, pathBonded, pathStandby, pathSilent = "active", "calls", "bonded", "standby", "silent"

// clientEvents returns what happened between two of a client's snapshots, without times.
func clientEvents(last, next status.Snapshot) (events []Event) {
	was, is := relayOf(last), relayOf(next)
	switch connected := is.State == status.StateConnected; {
	case connected && was.State != status.StateConnected:
		events = append(events, Event{Kind: Connected, Link: activeLink(is)})
	case !connected && was.State == status.StateConnected && len(is.Paths) > 0:
		events = append(events, Event{Kind: RelayDown})
	}
	events = append(events, capEvents(last, next)...)
	if e, ok := move(last, next); ok {
		events = append(events, e)
	}
	events = append(events, linkEvents(was, is)...)
	// The sign-in address would say where the user was.
	for _, portal := range next.Portals {
		if !slices.ContainsFunc(last.Portals, func(p status.Portal) bool { return p.Link == portal.Link }) {
			events = append(events, Event{Kind: Portal, Link: portal.Link})
		}
	}
	if next.Direct && !last.Direct {
		events = append(events, Event{Kind: WentDirect})
	} else if last.Direct && !next.Direct {
		events = append(events, Event{Kind: Returned})
	}
	if paused := next.PausedSeconds > 0; paused && last.PausedSeconds == 0 {
		events = append(events, Event{Kind: Paused})
	} else if !paused && last.PausedSeconds > 0 {
		events = append(events, Event{Kind: Resumed})
	}
	return events
}

// capEvents explains why a link stops carrying transfers, or anything at all.
func capEvents(last, next status.Snapshot) (events []Event) {
	for _, plan := range next.DataPlans {
		unchanged := func(p status.DataPlan) bool {
			return p.Name == plan.Name && p.State == plan.State && p.AtCap == plan.AtCap
		}
		if plan.State == status.PlanReached && !slices.ContainsFunc(last.DataPlans, unchanged) {
			events = append(events, Event{Kind: CapReached, Link: plan.Name, Detail: plan.AtCap})
		}
	}
	return events
}

func activeLink(p status.Peer) string {
	for _, path := range p.Paths {
		if path.State == pathActive {
			return path.Name
		}
	}
	return ""
}

// move returns the latest change of path, if it came between two snapshots.
func move(last, next status.Snapshot) (Event, bool) {
	was, is := relayOf(last).LastMove, relayOf(next).LastMove
	// A snapshot reads the clock more than once, so one move's time varies a little.
	const tolerance = 0.5
	if is == nil || (was != nil && was.From == is.From && was.To == is.To &&
		(next.UptimeSeconds-is.AgeSeconds)-(last.UptimeSeconds-was.AgeSeconds) < tolerance) {
		return Event{}, false
	}
	return Event{Kind: Moved, From: is.From, Link: is.To, Detail: is.Reason}, true
}

func works(p status.Path) bool {
	return p.State == pathActive || p.State == pathCalls || p.State == pathBonded || p.State == pathStandby
}

// linkEvents leaves out what the relay's own coming and going explains.
func linkEvents(was, is status.Peer) (events []Event) {
	connected := was.State == status.StateConnected && is.State == status.StateConnected
	for _, path := range was.Paths {
		if now, exists := pathNamed(is, path.Name); (!exists && was.State == status.StateConnected) || (connected && works(path) && now.State == pathSilent) {
			events = append(events, Event{Kind: LinkDown, Link: path.Name})
		}
	}
	for _, path := range is.Paths {
		if before, _ := pathNamed(was, path.Name); connected && works(path) && !works(before) {
			events = append(events, Event{Kind: LinkUp, Link: path.Name})
		}
	}
	return events
}
