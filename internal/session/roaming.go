package session

import (
	"crypto/subtle"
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

// A candidate is an address that the client seems to have moved to. Anyone on
// the path can copy a datagram and race it there, and a client can forge its
// source, so it is sent nothing but challenges until it answers one. Each
// challenge is prompted by a datagram from it: the relay needs no timer.
type candidate struct {
	path      Path
	token     [tokenSize]byte
	allowance int64
	due       bool
	quietTill time.Duration
}

// heardClient notes an authentic datagram. Only the newest so far says where
// the client is; a straggler says where it was.
func (s *Session) heardClient(now time.Duration, from Path, size int, newest bool) {
	if s.lane == LaneTunnel {
		s.relay.peer.heardAt.Store(int64(now))
	}
	c := &s.relay.candidate
	if from == s.path {
		if newest {
			*c = candidate{} // so that an answer held back cannot move us later
		}
		return
	}
	if from != c.path {
		if !newest {
			return
		}
		*c = candidate{path: from, quietTill: now}
		s.random.fill(c.token[:])
	}
	c.allowance += amplification * int64(size)
	c.due = c.due || (newest && now >= c.quietTill)
}

func (s *Session) pollChallenge(now time.Duration, buf []byte) int {
	c, key := &s.relay.candidate, s.keys.sending()
	if !c.due || key == nil || c.allowance < challengeSize {
		return 0
	}
	c.due, c.quietTill = false, now+challengeSpacing
	c.allowance -= challengeSize
	return sealControl(key, buf, controlPing, c.token[:])
}

// provePath moves to the candidate if it has echoed its token.
func (s *Session) provePath(now time.Duration, from Path, token []byte) {
	c := &s.relay.candidate
	if from == c.path && subtle.ConstantTimeCompare(token, c.token[:]) == 1 {
		*c = candidate{}
		s.moveTo(now, from)
	}
}
