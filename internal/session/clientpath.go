package session

import (
	"net/netip"
	"slices"
	"time"

	"sprouttunnel/internal/secure"
)

// A clientPath is a path as the client sees it: with the relay's addresses to
// try, the handshakes under way and the timers.
type clientPath struct {
	path
	client    *Client
	endpoints []netip.AddrPort
	probation probation
	dialer
	liveness
}

func (p *clientPath) setEndpoints(now time.Duration, endpoints []netip.AddrPort) {
	var list []netip.AddrPort
	for _, e := range endpoints {
		if e = (AddrPair{Remote: e}).unmapped().Remote; e.IsValid() && !slices.Contains(list, e) {
			list = append(list, e)
		}
	}
	if slices.Equal(list, p.endpoints) {
		return
	}
	p.endpoints = list
	p.delisted = len(list) > 0 && !slices.Contains(list, p.addrs.Remote)
	if p.delisted && p.client.association == 0 {
		p.addrs, p.delisted = AddrPair{Remote: list[0]}, false
	}
	if p.delisted || p.dialing || p.client.association == 0 {
		p.redial(now)
	}
}

func (p *clientPath) networkChanged(now time.Duration) {
	if p.client.association != 0 {
		p.reset(now)
	}
	p.redial(now)
	p.pingAt = now
}

func (p *clientPath) probe(now time.Duration) { p.pingAt, p.nextPreferred = now, now }

func (p *clientPath) poll(now time.Duration, buf []byte) (int, AddrPair) {
	p.watchSilence(now)
	if n, to := p.pollHandshake(now, buf); n > 0 {
		p.lastSent = now
		p.awaitAnswer(now)
		return n, to
	}
	n := p.pollSealed(now, buf)
	if key := p.keys.sending(); key != nil {
		if n == 0 && now >= p.nextPing() {
			n = sealControl(key, buf, controlPing, nil)
			p.pinged(now)
		} else if p.waitingSince == never && p.conn.AwaitingReply() {
			p.hurry(now)
			p.awaitAnswer(now)
		}
	}
	if n == 0 {
		n = p.probation.poll(buf) // after the ping under the old keys, which should win
	}
	if n > 0 {
		p.lastSent = now
	}
	return n, p.addrs
}

func (p *clientPath) deadline() time.Duration {
	deadline := min(p.sealedDeadline(), p.silenceDeadline(), p.handshakeDeadline())
	if p.keys.sending() != nil {
		deadline = min(deadline, p.nextPing())
	}
	return deadline
}

func (p *clientPath) receiveSealed(now time.Duration, datagram []byte, deliver func([]byte)) bool {
	drops := &p.client.stats.Drops
	kind, id := secure.Peek(datagram)
	key := p.keys.find(id)
	if key == nil {
		key = p.probation.find(now, id)
	}
	plaintext, _, ok := drops.open(key, datagram)
	if !ok {
		return false
	}
	if p.probation.key != nil {
		p.endProbation(now, key)
	}
	if !p.admit(now, key, datagram) {
		drops.Replayed++
		return false
	}
	if kind == secure.TypeData {
		p.heardRelay(now, false)
		if !p.receiveData(now, plaintext, deliver, drops) {
			p.client.endAssociation(now)
		}
		return true
	}
	control, token := parseControl(plaintext)
	p.heardRelay(now, control == controlPong)
	switch {
	case len(plaintext) == 0:
		drops.Malformed++
	case control == controlPing:
		p.pong.answer(token)
	}
	return true
}
