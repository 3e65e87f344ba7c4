package session

import (
	"time"

	"sprouttunnel/internal/secure"
)

// A probation holds the keys of a new association that the endpoint in use has
// offered. Either the relay has restarted, or another with the same private key
// has answered a copy of the initiation. The client pings under the old keys
// and the new, and keeps whichever the relay uses first.
type probation struct {
	key     *key // nil unless there is one
	welcome welcome
	pingDue bool
	// until is when the ping counts as lost, and a later offer may take its place.
	until time.Duration
}

func (p *probation) pending(now time.Duration) bool { return p.key != nil && now < p.until }

func (p *probation) find(now time.Duration, id secure.KeyID) *key {
	if p.key == nil || p.key.id != id || now >= p.key.expires {
		return nil
	}
	return p.key
}

func (p *probation) poll(buf []byte) int {
	if !p.pingDue {
		return 0
	}
	p.pingDue = false
	return sealControl(p.key, buf, controlPing, nil)
}

// end takes the key under which the relay was heard, and reports whether that is the one on probation.
func (p *probation) end(heard *key) (w welcome, passed bool) {
	if p.key != nil {
		w, passed = p.welcome, heard == p.key
		*p = probation{}
	}
	return w, passed
}
