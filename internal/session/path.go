package session

import (
	"net/netip"
	"time"

	"sprouttunnel/internal/packet"
	"sprouttunnel/internal/secure"
	"sprouttunnel/internal/session/horizon"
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
	id                   PathID
	addrs                AddrPair
	keys                 keyring
	horizon, callHorizon horizon.Horizon
	conn                 Conn            // nil until the path joins a transport
	share                *transport.Path // conn, on LaneTunnel
	overhead             int             // what conn counts around each plaintext
	pong                 pong

	sentBytes, receivedBytes uint64
}

func (p *path) hasKeys() bool { return p.keys.newest() != nil }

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

// pollCallLane sends on the call lane, whose far end is at remote.
func (p *path) pollCallLane(now time.Duration, buf []byte, remote netip.AddrPort) (n int, to AddrPair) {
	key := p.keys.sending()
	if key == nil || p.share == nil {
		return 0, to
	}
	if n, to.ECN = p.share.PollLane(now, buf[secure.HeaderSize:len(buf)-secure.TagSize]); n == 0 {
		return 0, to
	}
	to.Remote, to.Local, to.CallLane = remote, p.addrs.Local, true
	return key.Seal(secure.TypeCallLane, buf, n), to
}

func (p *path) receiveCallLane(now time.Duration, plaintext []byte, ecn packet.ECN, deliver func([]byte)) {
	if p.share != nil {
		_ = p.share.ReceiveLane(now, plaintext, ecn, deliver) // the transport counts what is malformed
	}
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
	h := &p.horizon
	if kind, _ := secure.Peek(datagram); kind == secure.TypeCallLane {
		h = &p.callHorizon
	}
	if !h.Admit(now, k.serial<<32|uint64(secure.Counter(datagram))) {
		return false
	}
	p.keys.heardUnder(k)
	return true
}

func (p *path) reset(now time.Duration) {
	p.overhead = p.addrs.overhead()
	p.conn.Reset(now, p.overhead)
}
