package session

import (
	"time"

	"sprouttunnel/internal/session/links"
	"sprouttunnel/internal/transport"
)

// active is never nil. If no path works, it is one that does not.
func (c *Client) active() *clientPath { return c.slots[c.links.Active().ID] }

// present yields the paths that can be used, the most preferred first.
func (c *Client) present(yield func(*clientPath) bool) {
	for _, health := range c.links.Paths() {
		if !yield(c.slots[health.ID]) {
			return
		}
	}
}

// steer has the link manager judge the paths, and brings the session's state and the plan up to date.
func (c *Client) steer(now time.Duration) {
	read := c.links.ReadingsDue(now)
	for p := range c.present {
		if p.health.Keyed = p.keys.heard != nil; !p.hasKeys() && !c.wantsKeys(p) {
			p.health.StopWaiting()
		}
		if read && p.share != nil {
			c.links.Read(now, p.health, p.reading(now))
		}
	}
	c.links.Steer(now)
	c.takeNotices(now)
	switch active := c.active(); {
	case c.stats.State == Connected && active.health.Silent():
		c.stats.State = Silent
		c.emit(&active.path, Event{Kind: EventSilent})
	case c.stats.State == Silent && active.works():
		c.stats.State = Connected
		c.emit(&active.path, Event{Kind: EventRecovered})
	}
	if states := c.pathStates(); states != c.plan.states {
		c.adopt(plan{c.plan.serial + 1, states})
		c.planAt = now
	}
}

func (c *Client) takeNotices(now time.Duration) {
	for n, ok := c.links.NextNotice(); ok; n, ok = c.links.NextNotice() {
		switch p := c.slots[n.Path.ID]; n.Kind {
		case links.Appeared:
			if p.hasKeys() {
				p.reset(now)
			}
			p.redial(now)
		case links.Vanished:
			p.abandonHandshakes() // It keeps its keys, for the link may soon be back.
		case links.Failed:
			for backup := range c.present {
				if backup != p && !backup.works() {
					backup.redial(now) // It has been trying only now and then.
				}
			}
		case links.Stranded:
			p.redial(now)
		case links.Moved:
			if c.lead = &p.path; c.association != 0 {
				c.stats.LastMove = c.links.LastMove()
				c.emit(&p.path, Event{Kind: EventSwitched, Reason: c.stats.LastMove.Reason()})
			}
		case links.Rebind:
			c.emit(&p.path, Event{Kind: EventRebind})
		case links.Shortened:
			c.emit(&p.path, Event{Kind: EventKeepalive, Keepalive: p.health.Keepalive()})
		}
	}
}

func (c *Client) activate(now time.Duration, p *clientPath) {
	c.links.Activate(now, p.health)
	c.takeNotices(now)
}

// modeInEffect also says why the paths cannot be used together, if they cannot.
func (c *Client) modeInEffect() (Mode, string) {
	if len(c.links.Paths()) < 2 || c.association == 0 {
		return c.mode, ""
	}
	if !c.multipath {
		return Failover, "the relay serves one path at a time: upgrade it"
	}
	for p := range c.present {
		if p.reach == anotherRelay {
			return Failover, "the links reach different relays, as behind a load balancer: list one relay's own address in `endpoints`"
		}
	}
	return c.mode, ""
}

func (c *Client) pathStates() (states [MaxPaths]PathState) {
	mode, _ := c.modeInEffect()
	active := c.active()
	var second *clientPath
	for p := range c.present {
		// The transport rides out a stall on a path that it uses beside another.
		failed := p.health.Failed()
		usable := p.keys.heard != nil && (!failed || !p.health.Silent() && c.plan.states[p.id].use() != transport.Standby)
		// TCP takes the same links as UDP, so it would add nothing beside it.
		shares := p != c.stream && active != c.stream
		bonds := shares && mode == Bond && p.health.Limit == links.Unlimited
		switch state := &states[p.id]; {
		case p == active:
		case p.reach == anotherRelay:
			*state = PathOtherRelay
		case usable && bonds:
			*state = PathBonded
		case failed:
			*state = PathSilent
		case usable || c.association != 0 && !c.multipath:
			*state = PathStandby
		case bonds:
			*state = pathJoining
		default:
			*state = PathConnecting
		}
		if usable && shares && !bonds && (mode == Calls || mode == Bond) && p != active && (second == nil || second.health.Failed() && !failed) {
			second = p
		}
	}
	if second != nil {
		states[second.id] = PathCalls
	}
	if sharing := c.links.Sharing(); sharing != nil {
		states[sharing.ID] = PathBonded
	}
	states[active.id] = PathActive
	return states
}
