package hostnet

import (
	"net/netip"

	"github.com/google/nftables"
	"github.com/vishvananda/netlink"
)

// SetPaused sends new connections and DNS outside the tunnel, past the kill
// switch, or ends that. Connections inside the tunnel stay there. It returns
// once the host has changed, and must not be called during or after Close.
func (c *Client) SetPaused(paused bool) error {
	done := make(chan error, 1)
	c.mu.Lock()
	c.wantPaused, c.pauseCallers = paused, append(c.pauseCallers, done)
	c.mu.Unlock()
	c.watcher.poke()
	return <-done
}

// A pause is the state of SetPaused in the watcher's goroutine.
type pause struct {
	// callers wait for the present pass.
	callers []chan<- error
	// bypass owns the table that passes the kill switch.
	bypass *nftables.Conn
	err    error
}

// ensurePause is the first step of a pass.
func (c *Client) ensurePause() (bool, error) {
	c.mu.Lock()
	paused := c.wantPaused
	c.pause.callers, c.pauseCallers = c.pauseCallers, nil
	c.mu.Unlock()
	c.pause.err = nil
	if !paused {
		c.pause.closeBypass()
	} else if c.rules.killSwitch && c.pause.bypass == nil {
		c.pause.bypass, c.pause.err = openBypass(c.rules.device.name, c.options.Addresses)
	}
	paused = paused && c.pause.err == nil
	c.adapting, c.rules.paused = paused != c.rules.paused, paused
	return false, c.pause.err
}

// answerCallers is the last step of a pass.
func (p *pause) answerCallers() (bool, error) {
	for _, caller := range p.callers {
		caller <- p.err
	}
	return false, nil
}

func (p *pause) closeBypass() {
	if p.bypass != nil {
		_ = p.bypass.CloseLasting() // The descriptor is gone in any case.
		p.bypass = nil
	}
}

// pausedRules leave the tunnel only its own subnets, and the connections already in it.
func pausedRules(addresses []netip.Prefix) (rules []*netlink.Rule) {
	for _, p := range addresses {
		toSubnet, fromHost := newRule(familyOf(p.Addr()), firstPriority, routeTable), newRule(familyOf(p.Addr()), firstPriority+1, routeTable)
		toSubnet.Dst, fromHost.Src = toIPNet(p.Masked()), toIPNet(single(p.Addr()))
		rules = append(rules, toSubnet, fromHost)
	}
	return rules
}
