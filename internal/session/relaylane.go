package session

import (
	"time"

	"sprouttunnel/fairq"
)

// A relayLane is the relay's end of one of a client's lanes.
type relayLane struct {
	end
	peer *peer
	// relayPaths are the end's paths, with what only a relay knows of them.
	relayPaths []*relayPath
}

// pathFor makes a path when first asked.
func (l *relayLane) pathFor(id PathID) *relayPath {
	for _, p := range l.relayPaths {
		if p.id == id {
			return p
		}
	}
	p := &relayPath{path: path{id: id}}
	l.relayPaths, l.paths = append(l.relayPaths, p), append(l.paths, &p.path)
	return p
}

// confirm takes an offer's keys into use, now that a datagram has opened under
// them. Only the client could seal it, and only after the response reached it,
// which also proves the address to which that was sent.
func (l *relayLane) confirm(now time.Duration, o *offer, from AddrPair, budget *fairq.Budget) *relayPath {
	if !l.peer.take(o) {
		return nil
	}
	defer l.publish(now)
	p := l.pathFor(o.hello.path)
	switch {
	case !o.continues():
		p.addrs, p.candidate = o.from, candidate{}
		if l.openTransport(now, &p.path, o.hello.settings, budget) != nil {
			return nil
		}
		l.associated(o.association, o.hello.features, &p.path)
	case o.association != l.association, p.conn == nil && !l.multipath:
		// It ended after the response, or has no room for this path. The client's
		// next handshake will say so.
		return nil
	case p.conn == nil:
		p.addrs, p.candidate = o.from, candidate{}
		l.open(now, &p.path)
		l.adopt(l.plan) // which may have arrived first
	case from == o.from || !p.hasKeys():
		l.moveTo(now, &p.path, o.from)
	}
	l.install(now, &p.path, o.key)
	return p
}

// follow adopts the client's plan, unless a later one has overtaken it.
func (l *relayLane) follow(next plan) {
	if lead := l.lead; l.multipath && next.serial > l.plan.serial {
		if l.adopt(next); l.lead != lead {
			l.emit(l.lead, Event{Kind: EventSwitched})
		}
	}
}

// expireKeys drops keys that are too old, and the association with the last.
func (l *relayLane) expireKeys(now time.Duration) {
	if dropped, last := l.dropExpiredKeys(now); last {
		l.endAssociation(now)
	} else if dropped {
		l.publish(now)
	}
}

// endAssociation leaves the client to start another when it gets no more answers.
func (l *relayLane) endAssociation(now time.Duration) {
	l.closeTransport()
	l.stats.State = Disconnected
	l.publish(now)
}

func (l *relayLane) publish(now time.Duration) {
	l.peer.publish(now, l.lane, l.association, l.paths)
}
