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

	reach reach
	// holdDown is how long the path must answer before traffic returns to it,
	// and returnedAt when it last did.
	holdDown, returnedAt time.Duration
	// blockedAt is when the path counts as blocked, unless sealed datagrams cross it both ways first.
	blockedAt time.Duration
}

// reach is what a path's handshakes have shown of the relay at its end.
type reach uint8

const (
	sameRelay reach = iota
	// unknownRelay does not have our association. It may be ours, restarted.
	unknownRelay
	// anotherRelay does not have it although ours still does.
	anotherRelay
)

// works reports that both ends have the path's keys, and that it answers.
func (p *clientPath) works() bool { return !p.failed && p.keys.heard != nil }

// vanish keeps the keys, for the link may soon be back.
func (p *clientPath) vanish() {
	p.stopWaiting()
	p.dialer, p.probation, p.reach = dialer{}, probation{}, sameRelay
	p.failed, p.silent, p.answeringSince = true, true, never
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
	if p.delisted && !p.hasKeys() {
		p.addrs, p.delisted = AddrPair{Remote: list[0]}, false
	}
	if p.delisted || p.dialing || !p.hasKeys() {
		p.redial(now)
	}
}

func (p *clientPath) networkChanged(now time.Duration) {
	if p.hasKeys() {
		p.reset(now)
	}
	p.redial(now)
	p.pingAt = now
}

func (p *clientPath) poll(now time.Duration, buf []byte) (int, AddrPair) {
	if n, to := p.pollHandshake(now, buf); n > 0 {
		p.awaitAnswer(now)
		return n, to
	}
	key := p.keys.sending()
	if key != nil && now >= p.nextPlan() {
		return p.ping(now, key, buf), p.addrs // ahead of the backlog that the plan lets loose
	}
	n := p.pollSealed(now, buf)
	if key != nil {
		if n == 0 && now >= p.nextPing() {
			n = p.ping(now, key, buf)
		} else if p.waitingSince == never && p.conn.AwaitingReply() {
			p.hurry(now)
			p.awaitAnswer(now)
		}
	}
	if n == 0 {
		n = p.probation.poll(buf) // after the ping under the old keys, which should win
	}
	return n, p.addrs
}

// ping carries the plan for as long as the relay has not echoed it.
func (p *clientPath) ping(now time.Duration, k *key, buf []byte) int {
	p.pinged(now)
	c := p.client
	if !c.planPending() {
		return sealControl(k, buf, controlPing, nil)
	}
	if p == c.active {
		c.planAt = now + p.roundTrip + planRetry
	}
	token := c.plan.encode()
	return sealControl(k, buf, controlPlan, token[:])
}

func (p *clientPath) nextPlan() time.Duration {
	if c := p.client; p == c.active && c.planPending() && !p.failed {
		return c.planAt
	}
	return never
}

// nextPing holds a path that is not active to the default keepalive, and so to 1 MB a day.
func (p *clientPath) nextPing() time.Duration {
	keepalive := p.client.keepalive
	if p != p.client.active {
		keepalive = max(keepalive, DefaultKeepalive)
	}
	return min(p.pingAt, p.lastSent+keepalive)
}

func (p *clientPath) deadline() time.Duration {
	deadline := min(p.sealedDeadline(), p.silenceDeadline(), p.handshakeDeadline())
	if p.keys.sending() != nil {
		deadline = min(deadline, p.nextPing(), p.nextPlan())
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
		inSync := p.receiveData(now, plaintext, deliver, drops)
		if p.share == nil || !p.share.HeardPeriodic() {
			p.expectMore(now)
		}
		if p.heardSealed(now, false); !inSync {
			p.client.endAssociation(now)
		}
		return true
	}
	control, token := parseControl(plaintext)
	if control != controlPong {
		p.expectMore(now)
	}
	p.heardSealed(now, control == controlPong)
	switch {
	case len(plaintext) == 0:
		drops.Malformed++
	case control == controlPing:
		p.pong.answer(token)
	case control == controlPong:
		p.client.answered(p, token)
	}
	return true
}
