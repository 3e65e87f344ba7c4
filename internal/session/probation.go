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

func (p *clientPath) startProbation(now time.Duration, w welcome, k *key) {
	if p.probation.key == nil || now >= p.probation.until {
		p.probation = probation{key: k, welcome: w, pingDue: true, until: now + 2*p.roundTrip}
		p.pingAt = now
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
func (p *clientPath) endProbation(now time.Duration, heard *key) {
	trial := p.probation
	p.probation = probation{}
	if heard == trial.key {
		p.establish(now, p.addrs, trial.welcome, trial.key)
	}
}
