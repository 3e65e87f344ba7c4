package session

import (
	"net/netip"
	"slices"
	"time"

	"sprouttunnel/internal/packet"
)

const (
	// maxHeld bounds the packets that wait for an absent client at 23 KiB.
	maxHeld = 16
	// holdTime is how long they stay worth delivering: by then their senders
	// have tried again.
	holdTime = 3 * time.Second
)

// relay is the state that only a relay's Session has.
type relay struct {
	acceptor  *Acceptor
	peer      *peer
	held      []heldPacket
	candidate candidate

	sources []netip.Prefix
	// filter passes packets from sources on to deliver. It is made once, as a
	// closure for each datagram would allocate.
	filter, deliver func(packet []byte)
}

type heldPacket struct {
	since  time.Duration
	packet []byte
}

func newRelaySession(a *Acceptor, p *peer, sources []netip.Prefix) *Session {
	r := &relay{acceptor: a, peer: p, sources: slices.Clone(sources)}
	s := &Session{relay: r, random: a.random}
	r.filter = func(packet []byte) {
		if r.allows(packet) {
			r.deliver(packet)
		} else {
			s.stats.Drops.Spoofed++
		}
	}
	return s
}

// SetSources replaces the inner source addresses that a relay accepts from
// this client.
func (s *Session) SetSources(sources []netip.Prefix) {
	if s.relay != nil {
		s.relay.sources = slices.Clone(sources)
	}
}

func (r *relay) checked(deliver func([]byte)) func([]byte) {
	r.deliver = deliver
	return r.filter
}

func (r *relay) allows(inner []byte) bool {
	source, _ := packet.Addresses(inner)
	for _, p := range r.sources {
		if p.Contains(source) {
			return true
		}
	}
	return false
}

// hold keeps the latest few packets for a client that may be about to connect.
func (s *Session) hold(now time.Duration, packet []byte) {
	r := s.relay
	var reused []byte
	if len(r.held) == maxHeld {
		reused = r.held[0].packet[:0]
		r.held = slices.Delete(r.held, 0, 1)
		s.stats.Drops.NoSession++
	}
	r.held = append(r.held, heldPacket{since: now, packet: append(reused, packet...)})
}

// confirm takes an offer's keys into use, now that a datagram has opened under
// them. Only the client could seal it, and only after the response reached it,
// which also proves the address to which that was sent.
func (s *Session) confirm(now time.Duration, o *offer, from Path) bool {
	r := s.relay
	if !r.peer.take(o) {
		return false
	}
	defer func() { r.peer.publish(now, s.lane, s.association, &s.keys) }()
	switch {
	case !o.continues():
		if !s.associate(now, o) {
			return false
		}
	case o.association != s.association:
		// It ended after the response. The client's next handshake will say so.
		return false
	case from == o.path:
		s.moveTo(now, from)
	}
	s.install(now, o.key)
	if s.lane == LaneTunnel {
		r.peer.connected(o)
	}
	return true
}

// associate starts a new transport for a client that has started one.
func (s *Session) associate(now time.Duration, o *offer) bool {
	r, old := s.relay, s.path
	s.path = o.path
	if s.openConn(now, o.hello.settings, r.acceptor.budget) != nil {
		s.path = old
		return false
	}
	s.association, s.keys, r.candidate = o.association, keyring{}, candidate{}
	s.stats.State = Connected
	s.stats.Associations++
	s.emit(Event{Kind: EventConnected})
	for _, h := range r.held {
		if now-h.since <= holdTime {
			s.tunnel.Enqueue(now, h.packet)
		} else {
			s.stats.Drops.NoSession++
		}
	}
	r.held = nil
	return true
}

func (s *Session) pollRelay(now time.Duration, buf []byte) (int, Path) {
	if n := s.pollChallenge(now, buf); n > 0 {
		return n, s.relay.candidate.path
	}
	return s.pollSealed(now, buf), s.path
}
