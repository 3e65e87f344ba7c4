package session

import (
	"net/netip"
	"slices"
	"time"
)

// An EventKind is a change that the session's owner may log or act on.
type EventKind int

// The kinds of event. A routine rekey is not one.
const (
	// EventConnected is a new association: the first, or one after a restart.
	EventConnected EventKind = iota
	// EventRoamed is a new address or port for the other end.
	EventRoamed
	// EventSilent is a relay that has not answered for some seconds.
	EventSilent
	// EventRecovered ends EventSilent.
	EventRecovered
	// EventExpired is the end of an association whose keys were not renewed.
	EventExpired
	// EventRefused is a relay that answered but will not serve; Err says why.
	EventRefused
	// EventRebind asks a client's owner for a new source port for the path and a fresh
	// look-up of the relay. It repeats for as long as there is no answer.
	EventRebind
	// EventDesynchronized is the end of an association whose ends disagree on their byte counts.
	EventDesynchronized
	// EventSwitched is a new active path.
	EventSwitched
	// EventOtherRelay is a path found to lead to a different relay.
	EventOtherRelay
	// EventKeepalive is a path whose keepalive was shortened, because its network had forgotten it.
	EventKeepalive
)

func (k EventKind) String() string {
	return [...]string{"connected", "roamed", "silent", "recovered", "expired", "refused", "rebind", "desynchronized", "switched", "other relay", "keepalive"}[k]
}

// An Event is one change of state.
type Event struct {
	Kind EventKind
	// Path is the one that it concerns, and Active says that this is the active one.
	Path   PathID
	Active bool
	// Endpoint is the other end's address after the change.
	Endpoint netip.AddrPort
	// Err is the cause of an EventRefused, such as a *Refusal or secure.ErrPresharedKey.
	Err error
	// Reason says, for people, why a client had an EventSwitched.
	Reason string
	// Keepalive is the new interval of an EventKeepalive.
	Keepalive time.Duration
}

// maxEvents bounds the events kept for an owner that does not read them.
const maxEvents = 16

func (e *end) emit(p *path, event Event) {
	event.Path, event.Active = p.id, p == e.lead
	if !event.Endpoint.IsValid() {
		event.Endpoint = p.addrs.Remote
	}
	if len(e.events) == maxEvents {
		e.NextEvent()
	}
	e.events = append(e.events, event)
}

// NextEvent implements Session.
func (e *end) NextEvent() (Event, bool) {
	if len(e.events) == 0 {
		return Event{}, false
	}
	event := e.events[0]
	e.events = slices.Delete(e.events, 0, 1)
	return event, true
}
