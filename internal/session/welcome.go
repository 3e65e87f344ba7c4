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
	if p != p.client.active && !p.client.active.failed {
		p.hurryUntil = always // ours still serves us, so this is another relay's word
		p.stopWaiting()
		return
	}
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
	c := p.client
	p.roundTrip = now - a.sent
	onTrial := func(q *clientPath) bool {
		return q != p && q.probation.key != nil && now < q.probation.until && (p != c.fallback || !q.blocked(now))
	}
	if w.association != c.association && slices.ContainsFunc(c.present, onTrial) {
		return // the relay would keep only one of two new associations
	}
	if joins := c.multipath && w.association == c.association; !joins && p != c.active && !p.takesOver(now, w) {
		return
	}
	// Age counts from the initiation, so the keys expire here before they do at the relay.
	expires := a.sent + c.hello.rekeyInterval + rekeyGrace
	k := &key{Keys: secure.NewKeys(secrets, w.cipher, w.keyID), id: a.id, cipher: w.cipher, expires: expires}
	if p.hasKeys() && w.association != c.association && a.to == p.addrs.Remote {
		p.startProbation(now, w, k)
	} else {
		p.establish(now, AddrPair{Remote: a.to, Stream: p == c.fallback}, w, k)
	}
}

// takesOver decides on a welcome that could be used only in place of the active
// path: its relay serves one path at a time, or does not have our association.
// Left unconfirmed, it changes nothing there, and shows that the path answers.
func (p *clientPath) takesOver(now time.Duration, w welcome) bool {
	c, active := p.client, p.client.active
	if p.works() {
		return false // its present keys still reach our relay
	}
	p.keys = keyring{}
	p.heardRelay(now, true)
	sameConnections := c.association == 0 || w.association == c.association
	if p == c.fallback && active.blocked(now) || active.failed && (sameConnections || active.silent || active.silentSince() <= now-otherRelayDelay) {
		return true
	}
	if p.outranksActive() && p.trusted(now) {
		return true
	}
	if !sameConnections && p.reach == sameRelay {
		p.reach, active.pingAt = unknownRelay, now
		active.hurry(now)
	}
	if !active.failed && !p.outranksActive() {
		p.hurryUntil = always
	}
	return false
}

// establish takes a handshake's keys into use. The transport lives on if the
// relay still has its half, and starts afresh if not.
func (p *clientPath) establish(now time.Duration, addrs AddrPair, w welcome, k *key) {
	c := p.client
	stillBlocked := w.association == c.association && p.failed && p.blocked(now)
	switch {
	case w.association != c.association:
		p.addrs = addrs
		if c.association != 0 {
			c.activate(now, p)
			c.reopenTransport(now)
		} else if p.takeTransport(now); p.overhead != addrs.overhead() {
			p.reset(now)
		}
		c.abandonHandshakes()
		c.associated(w.association, w.features&c.hello.features, &p.path)
		c.echoed = 0
	case p.hasKeys():
		p.moveTo(now, addrs)
	case p.conn == nil && c.multipath:
		p.addrs = addrs
		p.open(now)
	default:
		if p.addrs = addrs; !c.multipath {
			p.takeTransport(now)
		}
		p.reset(now)
	}
	p.install(now, k)
	p.client.stats.Refused = nil
	p.dialer, p.probation, p.reach = dialer{}, probation{}, sameRelay
	if stillBlocked {
		p.waitingSince = never
	} else {
		p.heardRelay(now, true)
	}
	// The relay uses the keys only once it has seen them used.
	p.pingAt = now
}

// takeTransport makes p the one path of a transport that has only one.
func (p *clientPath) takeTransport(now time.Duration) {
	for _, q := range p.client.paths {
		if q.conn != nil && q != &p.path {
			p.conn, p.share, p.overhead, p.keys, p.horizon = q.conn, q.share, q.overhead, q.keys, q.horizon
			q.conn, q.share, q.keys = nil, nil, keyring{}
		}
	}
	p.client.activate(now, p)
	p.client.startPlan(&p.path)
}
