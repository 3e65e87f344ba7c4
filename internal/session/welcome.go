package session

import (
	"errors"
	"net/netip"
	"slices"
	"time"

	"sprouttunnel/internal/secure"
)

func (p *clientPath) receiveResponse(now time.Duration, id secure.KeyID, datagram []byte) bool {
	i := slices.IndexFunc(p.attempts, func(a attempt) bool { return a.id == id && now < a.sent+handshakeLifetime })
	if i < 0 {
		p.client.stats.Drops.UnknownKey++
		return false
	}
	a := p.attempts[i]
	payload, secrets, err := a.Finish(datagram)
	if errors.Is(err, secure.ErrForged) {
		p.client.stats.Drops.Forged++
		return false
	}
	p.attempts = slices.Delete(p.attempts, i, i+1)
	var w welcome
	if err == nil {
		w, err = parseWelcome(payload, p.client.hello.ciphers)
	}
	if err != nil {
		p.refused(now, a.to, err)
	} else if !p.prefersToWait(now, a, w) {
		p.welcomed(now, a, w, secrets)
	}
	return true
}

func (p *clientPath) refused(now time.Duration, by netip.AddrPort, err error) {
	if p.client.stats.Refused == nil || p.client.stats.Refused.Error() != err.Error() {
		p.emit(Event{Kind: EventRefused, Endpoint: by, Err: err})
	}
	p.client.stats.Refused = err
	// Keys that draw no answer are of no more use once another machine has the tunnel.
	if r, ok := errors.AsType[*Refusal](err); ok && r.Code == RefusedKeyInUse && p.client.association != 0 && now >= p.suspectAt() {
		p.client.endAssociation(now)
	}
	p.stopWaiting()
}

func (p *clientPath) welcomed(now time.Duration, a attempt, w welcome, secrets *secure.Secrets) {
	// Age counts from the initiation, so the keys expire here before they do at the relay.
	expires := a.sent + p.client.hello.rekeyInterval + rekeyGrace
	k := &key{Keys: secure.NewKeys(secrets, w.cipher, w.keyID), id: a.id, cipher: w.cipher, expires: expires}
	p.roundTrip = now - a.sent
	if p.client.association != 0 && w.association != p.client.association && a.to == p.addrs.Remote {
		p.startProbation(now, w.association, k)
	} else {
		p.establish(now, AddrPair{Remote: a.to}, w.association, k)
	}
}

// establish takes a handshake's keys into use. The transport lives on if the
// relay still has its half, and starts afresh if not.
func (p *clientPath) establish(now time.Duration, addrs AddrPair, association uint64, k *key) {
	c := p.client
	if association == c.association {
		p.moveTo(now, addrs)
	} else {
		p.addrs = addrs
		if c.association != 0 {
			c.reopenTransport(now)
		} else if p.overhead != addrs.overhead() {
			p.reset(now)
		}
		c.associated(association, &p.path)
	}
	p.install(now, k)
	p.client.stats.Refused = nil
	p.dialer, p.probation = dialer{}, probation{}
	p.heardRelay(now, true)
	// The relay uses the keys only once it has seen them used.
	p.pingAt = now
}
