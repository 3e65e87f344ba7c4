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
	key         *key // nil unless there is one
	association uint64
	pingDue     bool
	// until is when the ping counts as lost, and a later offer may take its place.
	until time.Duration
}

func (c *client) startProbation(now time.Duration, association uint64, k *key) {
	if c.probation.key == nil || now >= c.probation.until {
		c.probation = probation{key: k, association: association, pingDue: true, until: now + 2*c.roundTrip}
		c.pingAt = now
	}
}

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

// endProbation takes note of the key under which the relay was heard.
func (s *Session) endProbation(now time.Duration, heard *key) {
	p := s.client.probation
	s.client.probation = probation{}
	if heard == p.key {
		s.establish(now, s.path, p.association, p.key)
	}
}
