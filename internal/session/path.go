package session

import (
	"time"

	"sprouttunnel/internal/secure"
	"sprouttunnel/internal/transport"
)

// MaxPaths bounds a session's paths. Each has its own series of handshakes.
const MaxPaths = secure.Series

// A PathID names a path at both ends. It is below MaxPaths.
type PathID uint8

// A path is one way between the two ends, with its own addresses, keys and
// share of the transport. Once opened, that share lasts as long as the
// association, whatever links come and go, so the ends' byte counts always match.
type path struct {
	end      *end
	id       PathID
	addrs    AddrPair
	keys     keyring
	horizon  horizon
	conn     Conn            // nil until the path joins a transport
	share    *transport.Path // conn, on LaneTunnel
	overhead int             // what conn counts around each plaintext
	pong     pong

	name                     string
	sentBytes, receivedBytes uint64
}

func (p *path) state() PathState { return p.end.plan.states[p.id] }

func (p *path) hasKeys() bool { return p.keys.newest() != nil }

// open joins the path to the transport.
func (p *path) open(now time.Duration) {
	e := p.end
	p.overhead = p.addrs.overhead()
	if e.tunnel == nil {
		p.conn = e.service.Open(now, e.lane, p.overhead)
		return
	}
	p.share = e.tunnel.AddPath(now, p.overhead)
	p.share.SetUse(p.state().use())
	p.conn = p.share
}

// sent counts a datagram of n bytes in the session's total and the path's.
func (p *path) sent(total *Stats, n int, to AddrPair) (int, Destination) {
	bytes := uint64(n + to.headerBytes())
	total.SentBytes += bytes
	p.sentBytes += bytes
	return n, Destination{to, p.id}
}

// received does the same for an authentic datagram.
func (p *path) received(total *Stats, now time.Duration, n int, from AddrPair) {
	bytes := uint64(n + from.headerBytes())
	total.ReceivedBytes += bytes
	p.receivedBytes += bytes
	total.LastHeard = now
}

// pollSealed sends what both roles send: answers to pings, then data.
func (p *path) pollSealed(now time.Duration, buf []byte) int {
	key := p.keys.sending()
	if key == nil {
		return 0
	}
	if p.pong.due {
		p.pong.due = false
		return sealControl(key, buf, controlPong, p.pong.token[:p.pong.size])
	}
	n := p.conn.Poll(now, buf[secure.HeaderSize:len(buf)-secure.TagSize])
	if n == 0 {
		return 0
	}
	return key.Seal(secure.TypeData, buf, n)
}

// sealedDeadline is when pollSealed has work, or keys expire.
func (p *path) sealedDeadline() time.Duration {
	if p.keys.sending() == nil {
		return p.keys.nextExpiry()
	}
	return min(p.keys.nextExpiry(), p.conn.Deadline())
}

// admit reports whether a datagram that opened under k is recent enough to use.
func (p *path) admit(now time.Duration, k *key, datagram []byte) bool {
	if !p.horizon.admit(now, k.serial<<32|uint64(secure.Counter(datagram))) {
		return false
	}
	p.keys.heardUnder(k)
	return true
}

// receiveData returns false if the association cannot go on.
func (p *path) receiveData(now time.Duration, plaintext []byte, deliver func([]byte), drops *Drops) bool {
	if len(plaintext) == 0 {
		return true
	}
	if p.share != nil {
		p.share.SetReliable(p.addrs.Stream) // before any report of loss
	}
	err := p.conn.Receive(now, plaintext, deliver)
	switch {
	case p.share == nil && err != nil: // a tunnel's transport counts its own
		drops.Malformed++
	case p.share != nil && p.share.Desynchronized():
		p.emit(Event{Kind: EventDesynchronized})
		return false
	}
	return true
}

// moveTo sends to addrs from now on. A new port alone is the same link behind a
// NAT that rebound, so only a new IP address resets the estimates.
func (p *path) moveTo(now time.Duration, addrs AddrPair) {
	old := p.addrs
	p.addrs = addrs
	if addrs.Remote.Addr() != old.Remote.Addr() {
		p.reset(now)
	}
	if addrs.Remote != old.Remote {
		p.end.stats.Roams++
		p.emit(Event{Kind: EventRoamed})
	}
}

func (p *path) reset(now time.Duration) {
	p.overhead = p.addrs.overhead()
	p.conn.Reset(now, p.overhead)
}

// install makes a confirmed handshake's keys the ones that seal.
func (p *path) install(now time.Duration, k *key) {
	stats := &p.end.stats
	p.keys.add(k)
	stats.Handshakes++
	k.serial, k.installed = stats.Handshakes, now
	stats.LastHandshake, stats.Cipher = now, k.cipher.String()
}
