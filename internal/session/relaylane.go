package session

import (
	"time"

	"sprouttunnel/fairq"
)

// A relayLane is the relay's end of one of a client's lanes.
type relayLane struct {
	end
	peer *peer
	only *relayPath
}

func (l *relayLane) init(e end, p *peer) {
	l.end, l.peer = e, p
	l.only = &relayPath{path: path{end: &l.end}, lane: l}
	l.path = &l.only.path
}

// confirm takes an offer's keys into use, now that a datagram has opened under
// them. Only the client could seal it, and only after the response reached it,
// which also proves the address to which that was sent.
func (l *relayLane) confirm(now time.Duration, o *offer, from AddrPair, budget *fairq.Budget) *relayPath {
	if !l.peer.take(o) {
		return nil
	}
	defer l.publish(now)
	p := l.only
	switch {
	case !o.continues():
		old := p.addrs
		p.addrs = o.from
		if l.openTransport(now, o.hello.settings, budget) != nil {
			p.addrs = old
			return nil
		}
		p.candidate = candidate{}
		l.associated(o.association, &p.path)
	case o.association != l.association:
		// It ended after the response. The client's next handshake will say so.
		return nil
	case from == o.from:
		p.moveTo(now, from)
	}
	p.install(now, o.key)
	return p
}

// expireKeys drops keys that are too old, and the association with the last.
func (l *relayLane) expireKeys(now time.Duration) {
	switch p := l.only; {
	case !p.keys.expire(now):
	case p.keys.newest() == nil:
		p.emit(Event{Kind: EventExpired})
		l.endAssociation(now)
	default:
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
	l.peer.publish(now, l.lane, l.association, &l.only.keys)
}
