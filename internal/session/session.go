// Package session is one end of one client-relay association: it keeps keys
// fresh, follows the client from address to address, notices silence, and
// seals what a transport.Conn wants sent.
//
// A datagram that is forged or replayed changes nothing but a drop counter.
// The package has no goroutines, sockets or clock reads. One goroutine owns a
// Session and drives it like this:
//
//	after any Enqueue, Receive or other input, and at Deadline:
//		call Poll until it returns 0, sending each datagram;
//		call NextEvent until it returns false;
//		read Deadline again.
//
// An Acceptor, which answers a relay's handshakes, is safe for concurrent use.
package session

import (
	"math"
	"net/netip"
	"time"

	"sprouttunnel/fairq"
	"sprouttunnel/internal/congestion"
	"sprouttunnel/internal/secure"
	"sprouttunnel/internal/transport"
)

const (
	// MaxDatagram is the room that Poll needs in its buffer, and the most that
	// Receive takes.
	MaxDatagram = transport.MaxPlaintext + secure.Overhead

	never = congestion.Never
	// always is before any time, even on a clock that starts below zero.
	always time.Duration = math.MinInt64
)

// A Path is the two addresses of a datagram, as this end sees them.
type Path struct {
	Remote netip.AddrPort
	// Local is the relay's own address that the client used, and so the source
	// of replies. It may be left zero, and always is from a client's Poll.
	Local netip.Addr
}

// unmapped gives an IPv4 address one form, whichever socket reported it.
func (p Path) unmapped() Path {
	return Path{Remote: netip.AddrPortFrom(p.Remote.Addr().Unmap(), p.Remote.Port()), Local: p.Local.Unmap()}
}

// headerBytes is the IP and UDP headers around each datagram.
func (p Path) headerBytes() int {
	if p.Remote.Addr().Is4() {
		return 20 + 8
	}
	return 40 + 8
}

// overhead is the link bytes around each plaintext.
func (p Path) overhead() int { return p.headerBytes() + secure.Overhead }

// A Session is the client's end, from NewClient, or the relay's, from
// Acceptor.AddPeer.
type Session struct {
	// Exactly one of these is set.
	client *client
	relay  *relay

	random      *entropy
	conn        Conn            // nil at a relay whose client is away
	tunnel      *transport.Conn // conn, on LaneTunnel
	association uint64          // names conn at both ends; zero before they agree
	keys        keyring
	horizon     horizon
	path        Path
	overhead    int // what conn counts around each plaintext
	pong        pong
	closed      bool

	lane       Lane
	service    Service
	otherLanes []*Session // at a relay, those that the client has used

	events []Event
	stats  Stats
}

// Enqueue copies one IP packet into the queues. Packets wait there while a
// handshake completes.
func (s *Session) Enqueue(now time.Duration, packet []byte) {
	s.expireKeys(now)
	switch {
	case s.closed || s.lane != LaneTunnel:
		s.stats.Drops.NoSession++
	case s.conn == nil:
		s.hold(now, packet)
	default:
		s.tunnel.Enqueue(now, packet)
		if s.client != nil {
			s.client.hurry(now)
		}
	}
}

// Poll seals one datagram in place at the start of buf, which must hold
// MaxDatagram bytes, and returns its length and path. The length is zero when
// nothing may be sent now.
func (s *Session) Poll(now time.Duration, buf []byte) (int, Path) {
	if s.closed {
		return 0, Path{}
	}
	s.expireKeys(now)
	buf = buf[:MaxDatagram]
	var n int
	var to Path
	if s.client != nil {
		n, to = s.pollClient(now, buf)
	} else {
		n, to = s.pollRelay(now, buf)
	}
	for i := 0; n == 0 && i < len(s.otherLanes); i++ {
		n, to = s.otherLanes[i].Poll(now, buf)
	}
	if n > 0 {
		s.stats.SentBytes += uint64(n + to.headerBytes())
	}
	return n, to
}

// pollSealed sends what both roles send: answers to pings, then data.
func (s *Session) pollSealed(now time.Duration, buf []byte) int {
	key := s.keys.sending()
	if key == nil {
		return 0
	}
	if s.pong.due {
		s.pong.due = false
		return sealControl(key, buf, controlPong, s.pong.token[:s.pong.size])
	}
	n := s.conn.Poll(now, buf[secure.HeaderSize:len(buf)-secure.TagSize])
	if n == 0 {
		return 0
	}
	return key.Seal(secure.TypeData, buf, n)
}

// Receive opens a datagram in place and passes each IP packet in it to deliver.
// A packet is valid until the datagram's memory is reused. Receive reports
// whether the datagram was authentic and new.
func (s *Session) Receive(arrived time.Duration, datagram []byte, from Path, deliver func(packet []byte)) bool {
	if s.closed {
		return false
	}
	s.expireKeys(arrived)
	from = from.unmapped()
	ok := false
	switch kind, id := secure.Peek(datagram); {
	case len(datagram) > MaxDatagram:
		s.stats.Drops.Malformed++
	case kind == secure.TypeData || kind == secure.TypeControl:
		ok = s.receiveSealed(arrived, datagram, from, deliver)
	case kind == secure.TypeResponse && s.client != nil:
		ok = s.receiveResponse(arrived, id, datagram)
	default:
		s.stats.Drops.Malformed++
	}
	if ok {
		s.stats.ReceivedBytes += uint64(len(datagram) + from.headerBytes())
		s.stats.LastHeard = arrived
	}
	return ok
}

func (s *Session) receiveSealed(now time.Duration, datagram []byte, from Path, deliver func([]byte)) bool {
	kind, id := secure.Peek(datagram)
	owner, key := s.findKey(id)
	var offer *offer
	if key == nil && s.relay != nil {
		if offer = s.relay.peer.findOffer(now, id); offer != nil {
			key = offer.key
		}
	} else if key == nil {
		owner, key = s, s.client.probation.find(now, id)
	}
	if key == nil {
		s.stats.Drops.UnknownKey++
		return false
	}
	plaintext, newest, err := key.Open(datagram)
	if err != nil {
		s.stats.Drops.count(err)
		return false
	}
	if offer != nil {
		if owner = s.laneFor(offer.hello.lane); !owner.confirm(now, offer, from) {
			s.stats.Drops.NoSession++
			return false
		}
	}
	if s.client != nil && s.client.probation.key != nil {
		s.endProbation(now, key)
	}
	if !owner.horizon.admit(now, key.serial<<32|uint64(secure.Counter(datagram))) {
		s.stats.Drops.Replayed++
		return false
	}
	owner.keys.heardUnder(key)
	if s.client != nil {
		s.heardRelay(now, kind == secure.TypeControl && len(plaintext) > 0 && plaintext[0] == controlPong)
	} else {
		owner.heardClient(now, from, len(datagram), newest && key == owner.keys.newest())
		deliver = s.relay.checked(deliver)
	}
	if kind == secure.TypeControl {
		owner.receiveControl(now, plaintext, from)
	} else if len(plaintext) > 0 {
		s.receiveData(now, owner, plaintext, deliver)
	}
	return true
}

func (s *Session) receiveData(now time.Duration, owner *Session, plaintext []byte, deliver func([]byte)) {
	err := owner.conn.Receive(now, plaintext, deliver)
	if err != nil && owner.tunnel == nil { // a tunnel's transport counts its own
		s.stats.Drops.Malformed++
	}
	if owner.tunnel != nil && owner.tunnel.Desynchronized() {
		owner.emit(Event{Kind: EventDesynchronized})
		owner.endAssociation(now)
	}
}

// findKey returns the key with that id, if any, and the lane that has it.
func (s *Session) findKey(id secure.KeyID) (*Session, *key) {
	if key := s.keys.find(id); key != nil {
		return s, key
	}
	for _, other := range s.otherLanes {
		if key := other.keys.find(id); key != nil {
			return other, key
		}
	}
	return nil, nil
}

// Deadline is when to call Poll next if nothing else happens first, or
// congestion.Never. It is valid once Poll has returned 0.
func (s *Session) Deadline() time.Duration {
	if s.closed {
		return never
	}
	deadline := s.keys.nextExpiry()
	if s.keys.sending() != nil {
		deadline = min(deadline, s.conn.Deadline())
	}
	if s.client != nil {
		deadline = min(deadline, s.clientDeadline())
	}
	for _, other := range s.otherLanes {
		deadline = min(deadline, other.Deadline())
	}
	return deadline
}

// Flows returns the n busiest flows that this end sends.
func (s *Session) Flows(now time.Duration, n int) []fairq.FlowStats {
	if s.tunnel == nil {
		return nil
	}
	return s.tunnel.Flows(now, n)
}

// Close forgets the keys and frees the queues. At a relay it also removes the
// peer from its Acceptor, so that the key and the number can be added again.
func (s *Session) Close() {
	if s.closed {
		return
	}
	s.closed = true
	s.keys = keyring{}
	s.closeConn()
	s.stats.State = Disconnected
	for _, other := range s.otherLanes {
		other.closeConn()
	}
	s.otherLanes = nil
	if s.relay != nil {
		s.relay.acceptor.remove(s.relay.peer)
	} else {
		s.client.attempts, s.client.probation = nil, probation{}
	}
}
