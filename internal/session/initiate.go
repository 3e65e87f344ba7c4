package session

import (
	"net/netip"
	"slices"
	"time"

	"sprouttunnel/internal/session/dial"
)

// confirmTimeout is how long new keys may go unused by the relay before the
// client concludes that their confirmation was lost.
const confirmTimeout = 5 * time.Second

// wantsKeys says whether a path without keys should dial. It waits until the
// relay has confirmed the association, or its hello could not name one.
func (c *Client) wantsKeys(p *clientPath) bool {
	active := c.active()
	return p == active || p == c.stream || active.health.Failed() || active.works() && (c.multipath || c.links.Outranks(p.health))
}

// handshakeDue is when a path comes to need new keys.
func (c *Client) handshakeDue(p *clientPath) time.Duration {
	key := p.keys.newest()
	if len(p.endpoints) == 0 || key == nil && !c.wantsKeys(p) {
		return never
	}
	if key == nil || key.Worn() || p.dialer.forced || p.dialer.delisted {
		return always
	}
	wait := c.hello.rekeyInterval
	if !p.keys.confirmed() {
		wait = confirmTimeout
	}
	return min(key.installed+wait, p.health.SuspectAt())
}

func (c *Client) demand(p *clientPath) dial.Demand {
	d := dial.Demand{Endpoints: len(p.endpoints)}
	if d.UrgentUntil, d.WantedUntil = c.links.WaitedFor(p.health); c.stats.Refused != nil {
		d.UrgentUntil = always
	}
	if p.reach == anotherRelay {
		d.WantedUntil = always
	}
	mode, _ := c.modeInEffect()
	active := c.active()
	d.Backup = mode == Failover && p != active && !active.health.Failed() && (p.reach == anotherRelay || !c.links.Outranks(p.health))
	return d
}

func (c *Client) handshakeDeadline(p *clientPath) time.Duration {
	if p.dialer.schedule.Running() && len(p.endpoints) > 0 {
		return p.dialer.schedule.Deadline(c.demand(p))
	}
	return c.handshakeDue(p)
}

func (c *Client) pollHandshake(now time.Duration, p *clientPath, buf []byte) (int, AddrPair) {
	if now < c.handshakeDue(p) {
		p.dialer.rest() // A stall that has ended needs no new keys.
		return 0, AddrPair{}
	}
	schedule, demand := &p.dialer.schedule, c.demand(p)
	if !schedule.Running() {
		schedule.Renew(now, demand)
	}
	if inUse := c.active().addrs; !p.hasKeys() && slices.Contains(p.endpoints, inUse.Remote) {
		p.addrs = inUse // the likeliest way to the same relay
	}
	offset, due := schedule.Take(now, demand)
	if !due {
		return 0, AddrPair{}
	}
	preferred := max(0, slices.Index(p.endpoints, p.addrs.Remote))
	return c.initiate(now, p, buf, p.endpoints[(preferred+offset)%len(p.endpoints)])
}

func (c *Client) initiate(now time.Duration, p *clientPath, buf []byte, to netip.AddrPort) (int, AddrPair) {
	id := c.random.keyID()
	for c.pathWith(id) != nil {
		id = c.random.keyID()
	}
	c.stamp.Advance(uint32(p.id))
	c.hello.association, c.hello.path = c.association, p.id
	initiator, datagram, err := c.pairing.Initiate(c.random, id, c.stamp, c.hello.encode())
	if err != nil {
		panic("session: keys that NewClient accepted have failed: " + err.Error())
	}
	p.dialer.add(attempt{Initiator: initiator, id: id, to: to, sent: now})
	return copy(buf, datagram), AddrPair{Remote: to}
}
