package session

import (
	"slices"
	"time"

	"sprouttunnel/internal/transport"
)

const (
	// Traffic returns to a preferred path once that has answered for its hold-down.
	// This doubles each time the path fails again within flapWindow of a return.
	minHoldDown, maxHoldDown = time.Second, 16 * time.Second
	flapWindow               = 10 * time.Second
	// trialPingInterval tests a path several times in the shortest hold-down.
	trialPingInterval = minHoldDown / 4
	// otherRelayDelay is how long the active path must be silent before traffic
	// moves to a different relay, which breaks open connections.
	otherRelayDelay = 2 * time.Second
	// planRetry, plus a round trip, is how long the client waits for a plan's echo.
	planRetry = 100 * time.Millisecond
)

// steering is a client's choice of what each path carries.
type steering struct {
	mode Mode
	// active is never nil. If no path works, it is one that does not.
	active *clientPath
	// echoed is the serial of the relay's plan, and planAt when to send it ours.
	echoed uint32
	planAt time.Duration
}

// steer brings the active path, the session's state and the plan up to date.
func (c *Client) steer(now time.Duration) {
	for _, p := range c.present {
		p.watchSilence(now)
	}
	c.activate(now, c.choose(now))
	c.steerFallback(now)
	switch {
	case c.stats.State == Connected && c.active.silent:
		c.stats.State = Silent
		c.active.emit(Event{Kind: EventSilent})
	case c.stats.State == Silent && !c.active.silent:
		c.stats.State = Connected
		c.active.emit(Event{Kind: EventRecovered})
	}
	for _, p := range c.present {
		p.askForRebind(now)
	}
	if states := c.pathStates(); states != c.plan.states {
		c.adopt(plan{c.plan.serial + 1, states})
		c.planAt = now
	}
}

// choose returns the path that should be active.
func (c *Client) choose(now time.Duration) *clientPath {
	for _, p := range c.present {
		if p == c.active && !p.failed || p.works() && (c.active.failed || p.trusted(now)) {
			return p
		}
	}
	if len(c.present) == 0 || slices.Contains(c.present, c.active) {
		return c.active
	}
	c.present[0].redial(now)
	return c.present[0]
}

func (c *Client) activate(now time.Duration, p *clientPath) {
	old := c.active
	switch {
	case p == old:
		return
	case !old.failed:
		p.returnedAt = now
	case old.returnedAt > now-flapWindow:
		old.holdDown = min(2*old.holdDown, maxHoldDown)
	default:
		old.holdDown = minHoldDown
	}
	c.active, c.lead = p, &p.path
	if c.association != 0 {
		p.emit(Event{Kind: EventSwitched})
	}
	// A standby may have died since its last keepalive, so it must answer soon.
	p.stopWaiting()
	p.hurry(now)
	p.pingAt = now
}

// dialBackups hurries the paths that have been trying only now and then.
func (c *Client) dialBackups(now time.Duration) {
	for _, p := range c.present {
		if p != c.active && !p.works() {
			p.redial(now)
		}
	}
}

// outranksActive reports that traffic should return to p when it can.
func (p *clientPath) outranksActive() bool {
	present := p.client.present
	return slices.Index(present, p) < slices.Index(present, p.client.active)
}

func (p *clientPath) trusted(now time.Duration) bool { return p.answeringSince <= now-p.holdDown }

// modeInEffect also says why the paths cannot be used together, if they cannot.
func (c *Client) modeInEffect() (Mode, string) {
	switch {
	case len(c.present) < 2 || c.association == 0:
		return c.mode, ""
	case !c.multipath:
		return Failover, "the relay serves one path at a time: upgrade it"
	case slices.ContainsFunc(c.present, func(p *clientPath) bool { return p.reach == anotherRelay }):
		return Failover, "the links reach different relays, as behind a load balancer: list one relay's own address in `endpoints`"
	}
	return c.mode, ""
}

func (c *Client) pathStates() (states [MaxPaths]PathState) {
	mode, _ := c.modeInEffect()
	var second *clientPath
	for _, p := range c.present {
		// The transport rides out a stall on a path that it uses beside another.
		usable := p.keys.heard != nil && (!p.failed || !p.silent && p.state().use() != transport.Standby)
		switch state := &states[p.id]; {
		case p == c.active:
		case p.reach == anotherRelay:
			*state = PathOtherRelay
		case usable && mode == Bond:
			*state = PathBonded
		case p.failed:
			*state = PathSilent
		case usable || c.association != 0 && !c.multipath:
			*state = PathStandby
		case mode == Bond:
			*state = pathJoining
		default:
			*state = PathConnecting
		}
		if usable && mode == Calls && p != c.active && (second == nil || second.failed && !p.failed) {
			second = p
		}
	}
	if second != nil {
		states[second.id] = PathCalls
	}
	states[c.active.id] = PathActive
	return states
}

func (c *Client) planPending() bool { return c.multipath && c.echoed != c.plan.serial }

// answered takes a pong: the relay on p still has our association.
func (c *Client) answered(p *clientPath, token []byte) {
	if echo, ok := parsePlan(token); ok && echo == c.plan {
		c.echoed = echo.serial
	}
	for _, q := range c.present {
		if q.reach == unknownRelay && q != p {
			q.reach = anotherRelay
			q.emit(Event{Kind: EventOtherRelay})
		}
	}
}
