package session

import (
	"time"

	"sprouttunnel/internal/packet"
	"sprouttunnel/internal/secure"
	"sprouttunnel/internal/session/links"
)

// planRetry, plus a round trip, is how long the client waits for a plan's echo.
const planRetry = 100 * time.Millisecond

// pollPath writes the next datagram that is due on p.
func (c *Client) pollPath(now time.Duration, p *clientPath, buf []byte) (int, AddrPair) {
	if n, to := c.pollHandshake(now, p, buf); n > 0 {
		p.health.AwaitAnswer(now)
		return n, to
	}
	key := p.keys.sending()
	if key != nil && now >= c.nextPlan(p) {
		return c.ping(now, p, key, buf), p.addrs // ahead of the backlog that the plan lets loose
	}
	n := p.pollSealed(now, buf)
	if key != nil {
		if n == 0 {
			n = c.pollPing(now, p, key, buf)
		}
		if !p.health.Waiting() && p.conn.AwaitingReply() {
			p.health.Hurry(now)
			p.health.AwaitAnswer(now)
		}
	}
	if n == 0 {
		n = p.probation.poll(buf) // after the ping under the old keys, which should win
	}
	if n == 0 {
		return p.pollCallLane(now, buf, p.addrs.Remote)
	}
	return n, p.addrs
}

func (c *Client) pollPing(now time.Duration, p *clientPath, k *key, buf []byte) int {
	if token, due := c.links.TrialPing(now, p.health); due {
		return sealControl(k, buf, controlPing, token[:])
	}
	if now >= p.health.NextPing() {
		return c.ping(now, p, k, buf)
	}
	return 0
}

// ping carries the plan for as long as the relay has not echoed it.
func (c *Client) ping(now time.Duration, p *clientPath, k *key, buf []byte) int {
	p.health.Pinged(now)
	if !c.planPending() {
		return sealControl(k, buf, controlPing, nil)
	}
	if c.carriesPlan(p) {
		c.planAt = now + p.health.RoundTrip() + planRetry
	}
	token := c.plan.encode()
	return sealControl(k, buf, controlPlan, token[:])
}

func (c *Client) planPending() bool { return c.multipath && c.echoed != c.plan.serial }

func (c *Client) carriesPlan(p *clientPath) bool {
	return p.health == c.links.Carrying()
}

func (c *Client) nextPlan(p *clientPath) time.Duration {
	if c.planPending() && c.carriesPlan(p) && !p.health.Failed() {
		return c.planAt
	}
	return never
}

func (c *Client) pathDeadline(p *clientPath) time.Duration {
	deadline := min(p.sealedDeadline(), c.handshakeDeadline(p))
	if p.keys.sending() != nil {
		deadline = min(deadline, p.health.NextPing(), c.nextPlan(p), c.links.NextTrialPing(p.health))
	}
	return deadline
}

func (c *Client) receiveSealed(now time.Duration, p *clientPath, datagram []byte, ecn packet.ECN, deliver func([]byte)) bool {
	kind, id := secure.Peek(datagram)
	key := p.keys.find(id)
	if key == nil {
		key = p.probation.find(now, id)
	}
	plaintext, _, ok := c.stats.Drops.open(key, datagram)
	if !ok {
		return false
	}
	if w, passed := p.probation.end(key); passed {
		c.establish(now, p, p.addrs, w, key)
	}
	if !p.admit(now, key, datagram) {
		c.stats.Drops.Replayed++
		return false
	}
	if kind == secure.TypeCallLane { // the main lane alone shows a path's health
		p.receiveCallLane(now, plaintext, ecn, deliver)
		return true
	}
	p.dialer.forced = false
	if kind == secure.TypeData {
		c.takeData(now, p, plaintext, deliver)
	} else {
		c.takeControl(now, p, plaintext)
	}
	return true
}

func (c *Client) takeData(now time.Duration, p *clientPath, plaintext []byte, deliver func([]byte)) {
	reopened := p.share != nil && p.health.JustKeptAlive(now)
	var lost int64
	if reopened {
		lost = p.reading(now).Down.Lost
	}
	inSync := c.receiveData(now, &p.path, plaintext, deliver, &c.stats.Drops)
	// Data that got through only once the keepalive had left shows a firewall that forgets, but keeps the port.
	if reopened && p.reading(now).Down.Lost > lost {
		c.links.LostMapping(now, p.health)
	}
	arrival := links.Data
	if p.share != nil && p.share.HeardPeriodic() {
		arrival = links.Periodic
	}
	if p.health.Heard(now, arrival); !inSync {
		c.endAssociation(now)
	}
}

func (c *Client) takeControl(now time.Duration, p *clientPath, plaintext []byte) {
	arrival := links.Data
	switch control, token := parseControl(plaintext); {
	case len(plaintext) == 0:
		c.stats.Drops.Malformed++
	case control == controlPing: // The relay pings only an address that is new to it.
		p.pong.answer(token)
		c.links.LostMapping(now, p.health)
	case control == controlPong:
		arrival = links.Pong
		c.answered(now, p, token)
	}
	p.health.Heard(now, arrival)
}

// answered takes a pong: the relay on p still has our association.
func (c *Client) answered(now time.Duration, p *clientPath, token []byte) {
	if echo, ok := parsePlan(token); ok && echo == c.plan {
		c.echoed = echo.serial
	}
	c.links.Echoed(now, p.health, token)
	for q := range c.present {
		if q.reach == unknownRelay && q != p {
			q.reach = anotherRelay
			c.emit(&q.path, Event{Kind: EventOtherRelay})
		}
	}
}
