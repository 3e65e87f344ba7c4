package session

import (
	"time"

	"sprouttunnel/internal/secure"
)

// A path is one way between the two ends, with its own addresses, keys and
// share of the transport.
type path struct {
	end      *end
	addrs    AddrPair
	keys     keyring
	horizon  horizon
	conn     Conn // nil without a transport
	overhead int  // what conn counts around each plaintext
	pong     pong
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
	err := p.conn.Receive(now, plaintext, deliver)
	switch tunnel := p.tunnelPath(); {
	case tunnel == nil && err != nil: // a tunnel's transport counts its own
		drops.Malformed++
	case tunnel != nil && tunnel.Desynchronized():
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
