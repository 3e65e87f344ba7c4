package session

import (
	"crypto/subtle"
	"net/netip"
	"time"

	"sprouttunnel/internal/secure"
)

const (
	// amplification bounds what an unproven address is sent, as a multiple of
	// what came from it (RFC 9000, section 8).
	amplification = 3
	challengeSize = secure.Overhead + 1 + tokenSize
	// challengeSpacing lets a lost challenge be repeated several times within
	// the 300 ms that a call can stall unnoticed.
	challengeSpacing = 50 * time.Millisecond
)

// A relayPath is a path as the relay sees it: it follows the client from address to address.
type relayPath struct {
	path
	candidate candidate
	// callRemote is where the newest datagram of the call lane came from, of those from the path's own address.
	callRemote netip.AddrPort
}

func (p *relayPath) poll(now time.Duration, buf []byte) (int, AddrPair) {
	if n := p.pollChallenge(now, buf); n > 0 {
		return n, p.candidate.addrs
	}
	// Only the call lane's port is taken on trust. Its address must be the one that the main lane has proved.
	if n := p.pollSealed(now, buf); n > 0 || p.callRemote.Addr() != p.addrs.Remote.Addr() {
		return n, p.addrs
	}
	return p.pollCallLane(now, buf, p.callRemote)
}

func (l *relayLane) receiveControl(now time.Duration, p *relayPath, plaintext []byte, from AddrPair) {
	switch kind, token := parseControl(plaintext); {
	case len(plaintext) == 0:
		l.stats.Drops.Malformed++
	case kind == controlPing:
		p.pong.answer(token)
	case kind == controlPlan:
		if next, ok := parsePlan(token); ok {
			l.follow(next)
			p.pong.answer(token)
		} else {
			l.stats.Drops.Malformed++
		}
	case kind == controlPong:
		if p.candidate.proves(from, token) {
			l.moveTo(now, &p.path, from)
		}
	}
}

// A candidate is an address that the client seems to have moved to. Anyone on
// the path can copy a datagram and race it there, and a client can forge its
// source, so it is sent nothing but challenges until it answers one. Each
// challenge is prompted by a datagram from it: the relay needs no timer.
type candidate struct {
	addrs     AddrPair
	token     [tokenSize]byte
	allowance int64
	due       bool
	quietTill time.Duration
}

// heardClient notes an authentic datagram. Only the newest so far says where
// the client is; a straggler says where it was.
func (l *relayLane) heardClient(now time.Duration, p *relayPath, from AddrPair, size int, newest bool) {
	if l.lane == LaneTunnel {
		l.peer.heardAt.Store(int64(now))
	}
	c := &p.candidate
	if from == p.addrs {
		if newest {
			*c = candidate{} // so that an answer held back cannot move us later
		}
		return
	}
	if from != c.addrs {
		if !newest {
			return
		}
		*c = candidate{addrs: from, quietTill: now}
		l.random.fill(c.token[:])
	}
	c.allowance += amplification * int64(size)
	c.due = c.due || (newest && now >= c.quietTill)
}

func (p *relayPath) pollChallenge(now time.Duration, buf []byte) int {
	c, key := &p.candidate, p.keys.sending()
	if !c.due || key == nil || c.allowance < challengeSize {
		return 0
	}
	c.due, c.quietTill = false, now+challengeSpacing
	c.allowance -= challengeSize
	return sealControl(key, buf, controlPing, c.token[:])
}

// proves reports whether a pong is the candidate's echo of its token, which ends the challenge.
func (c *candidate) proves(from AddrPair, token []byte) bool {
	ok := from == c.addrs && subtle.ConstantTimeCompare(token, c.token[:]) == 1
	if ok {
		*c = candidate{}
	}
	return ok
}
