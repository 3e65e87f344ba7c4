package session

import (
	"net/netip"
	"slices"
	"time"

	"sprouttunnel/internal/secure"
	"sprouttunnel/internal/session/dial"
)

const (
	// handshakeLifetime is how long each end waits for the other's next
	// message, and so the longest round trip on which a handshake completes.
	handshakeLifetime = 20 * time.Second
	// maxAttempts bounds the initiations that await an answer. It holds all that
	// a client sends in ten seconds of racing several endpoints.
	maxAttempts = 64
)

// An attempt is an initiation that awaits its response. Each retry is a new
// one, and the earlier ones stay open in case the path is only slow.
type attempt struct {
	*secure.Initiator
	id   secure.KeyID
	to   netip.AddrPort
	sent time.Duration
}

// A dialer holds one path's handshakes under way. The zero value is at rest.
type dialer struct {
	attempts []attempt
	schedule dial.Schedule
	// forced keeps it dialing until the relay is heard, whatever the keys' age.
	forced bool
	// delisted is set while the endpoint in use is no longer on the list.
	delisted bool
	// rivalAnswered is set once a relay other than the one in use has answered.
	rivalAnswered bool
}

func (d *dialer) rest() { d.schedule, d.rivalAnswered, d.attempts = dial.Schedule{}, false, nil }

func (d *dialer) add(a attempt) {
	d.attempts = slices.DeleteFunc(d.attempts, func(old attempt) bool { return a.sent >= old.sent+handshakeLifetime })
	if len(d.attempts) == maxAttempts {
		d.attempts = slices.Delete(d.attempts, 0, 1)
	}
	d.attempts = append(d.attempts, a)
}

// find returns the index of the attempt with that id, or -1.
func (d *dialer) find(id secure.KeyID) int {
	return slices.IndexFunc(d.attempts, func(a attempt) bool { return a.id == id })
}

// passOverRival reports whether to ignore an answer from a different relay, as
// it does the first. Moving there changes the client's public address and so
// breaks its connections, and the answer may only mean that an outage has
// ended. The endpoint in use gets one more try, with a head start.
func (d *dialer) passOverRival(now time.Duration, inUse netip.AddrPort) bool {
	if d.delisted || d.rivalAnswered {
		return false
	}
	d.rivalAnswered = true
	d.attempts = slices.DeleteFunc(d.attempts, func(a attempt) bool { return a.to != inUse })
	d.schedule.Insist(now)
	return true
}
