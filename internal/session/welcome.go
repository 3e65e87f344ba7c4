package session

import (
	"errors"
	"net/netip"
	"slices"
	"time"

	"sprouttunnel/internal/secure"
)

func (c *Client) receiveResponse(now time.Duration, p *clientPath, id secure.KeyID, datagram []byte) bool {
	d := &p.dialer
	i := d.find(id)
	if i < 0 || now >= d.attempts[i].sent+handshakeLifetime {
		c.stats.Drops.UnknownKey++
		return false
	}
	a := d.attempts[i]
	payload, secrets, err := a.Finish(datagram)
	if errors.Is(err, secure.ErrForged) {
		c.stats.Drops.Forged++
		return false
	}
	d.attempts = slices.Delete(d.attempts, i, i+1)
	var w welcome
	if err == nil {
		w, err = parseWelcome(payload, c.hello.ciphers)
	}
	if rival := c.association != 0 && w.association != c.association && a.to != p.addrs.Remote; err != nil {
		c.refused(now, p, a.to, err)
	} else if !rival || !d.passOverRival(now, p.addrs.Remote) {
		c.welcomed(now, p, a, w, secrets)
	}
	return true
}

func (c *Client) refused(now time.Duration, p *clientPath, by netip.AddrPort, err error) {
	defer p.health.StopWaiting()
	if active := c.active(); p != active && !active.health.Failed() {
		p.health.Relax() // The active path works, so this refusal came from another relay.
		return
	}
	if c.stats.Refused == nil || c.stats.Refused.Error() != err.Error() {
		c.emit(&p.path, Event{Kind: EventRefused, Endpoint: by, Err: err})
	}
	c.stats.Refused = err
	// Keys that draw no answer are of no more use once another machine has the tunnel.
	if r, ok := errors.AsType[*Refusal](err); ok && r.Code == RefusedKeyInUse && c.association != 0 && now >= p.health.SuspectAt() {
		c.endAssociation(now)
	}
}

func (c *Client) welcomed(now time.Duration, p *clientPath, a attempt, w welcome, secrets *secure.Secrets) {
	p.health.SetRoundTrip(now - a.sent)
	continues := w.association == c.association
	for q := range c.present {
		if !continues && q != p && q.probation.pending(now) && (p != c.stream || !c.links.Blocked(now, q.health)) {
			return // the relay would keep only one of two new associations
		}
	}
	if joins := c.multipath && continues; !joins && p != c.active() && !c.takesOver(now, p, w) {
		return
	}
	// Age counts from the initiation, so the keys expire here before they do at the relay.
	expires := a.sent + c.hello.rekeyInterval + rekeyGrace
	k := &key{Keys: secure.NewKeys(secrets, w.cipher, w.keyID), id: a.id, cipher: w.cipher, expires: expires}
	if !p.hasKeys() || continues || a.to != p.addrs.Remote {
		c.establish(now, p, AddrPair{Remote: a.to, Stream: p == c.stream}, w, k)
	} else if !p.probation.pending(now) {
		p.probation = probation{key: k, welcome: w, pingDue: true, until: now + 2*p.health.RoundTrip()}
		p.health.PingNow(now)
	}
}

// takesOver decides on a welcome that could be used only in place of the active
// path: its relay serves one path at a time, or does not have our association.
// Left unconfirmed, it changes nothing there, and shows that the path answers.
func (c *Client) takesOver(now time.Duration, p *clientPath, w welcome) bool {
	if p.works() {
		return false // its present keys still reach our relay
	}
	p.keys, p.dialer.forced = keyring{}, false
	sameConnections := c.association == 0 || w.association == c.association
	if c.links.Offered(now, p.health, sameConnections) {
		return true
	}
	if !sameConnections && p.reach == sameRelay {
		p.reach = unknownRelay
		c.active().health.PingNow(now)
		c.active().health.Hurry(now)
	}
	return false
}

// establish takes a handshake's keys into use. The transport lives on if the
// relay still has its half, and starts afresh if not.
func (c *Client) establish(now time.Duration, p *clientPath, addrs AddrPair, w welcome, k *key) {
	continues := w.association == c.association
	switch {
	case !continues:
		p.addrs = addrs
		if c.association != 0 {
			c.activate(now, p)
			c.reopenTransport(now)
		} else if c.takeTransport(now, p); p.overhead != addrs.overhead() {
			p.reset(now)
		}
		c.abandonHandshakes()
		c.associated(w.association, w.features&c.hello.features, &p.path)
		c.links.Associated(c.multipath)
		c.echoed = 0
	case p.hasKeys():
		c.moveTo(now, &p.path, addrs)
	case p.conn == nil && c.multipath:
		p.addrs = addrs
		c.open(now, &p.path)
	default:
		if p.addrs = addrs; !c.multipath {
			c.takeTransport(now, p)
		}
		p.reset(now)
	}
	c.install(now, &p.path, k)
	c.stats.Refused = nil
	p.abandonHandshakes()
	c.links.Established(now, p.health, continues)
}

// takeTransport makes p the one path of a transport that has only one.
func (c *Client) takeTransport(now time.Duration, p *clientPath) {
	for _, q := range c.paths {
		if q.conn != nil && q != &p.path {
			p.conn, p.share, p.overhead, p.keys, p.horizon = q.conn, q.share, q.overhead, q.keys, q.horizon
			q.conn, q.share, q.keys = nil, nil, keyring{}
		}
	}
	c.activate(now, p)
	c.startPlan(&p.path)
}
