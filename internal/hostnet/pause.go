package hostnet

import (
	"errors"
	"net/netip"
	"time"

	"github.com/google/nftables"
	"github.com/google/nftables/expr"
	"github.com/vishvananda/netlink"
)

// PauseUntil sends new connections and DNS outside the tunnel, past the kill
// switch. The zero time ends that. Connections inside the tunnel stay there. It returns
// once the host has changed, and must not be called during or after Close.
func (c *Client) PauseUntil(end time.Time) error {
	done := make(chan error, 1)
	c.mu.Lock()
	c.pauseEnd, c.pauseCallers = end, append(c.pauseCallers, done)
	c.mu.Unlock()
	c.watcher.poke()
	return <-done
}

// A pause is the state of PauseUntil in the watcher's goroutine.
type pause struct {
	// callers wait for the present pass.
	callers []chan<- error
	table   pauseTable
	err     error
}

// ensurePause is the first step of a pass.
func (c *Client) ensurePause() (bool, error) {
	c.mu.Lock()
	end := c.pauseEnd
	c.pause.callers, c.pauseCallers = c.pauseCallers, nil
	c.mu.Unlock()
	var chains []*chain
	if !end.IsZero() {
		chains = c.rules.pauseChains()
	}
	c.pause.err = c.pause.table.ensure(chains, end)
	if errors.Is(c.pause.err, errNoOwnedTables) && !c.rules.killSwitch {
		c.pause.err = nil // The routing rules alone let this host out.
	}
	paused := !end.IsZero() && c.pause.err == nil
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

// pausedRules leave the tunnel only its own subnets, and the connections already in it.
func pausedRules(addresses []netip.Prefix) (rules []*netlink.Rule) {
	for _, p := range addresses {
		toSubnet, fromHost := newRule(familyOf(p.Addr()), firstPriority, routeTable), newRule(familyOf(p.Addr()), firstPriority+1, routeTable)
		toSubnet.Dst, fromHost.Src = toIPNet(p.Masked()), toIPNet(single(p.Addr()))
		rules = append(rules, toSubnet, fromHost)
	}
	return rules
}

// pauseGate is the set whose elements expire when the pause is to end.
const pauseGate = "open"

func gateIsOpen() clause {
	return clause{&expr.Meta{Key: expr.MetaKeyNFPROTO, Register: 1}, &expr.Lookup{SourceRegister: 1, SetName: pauseGate}}
}

// pauseChains mark packets just before the kill switch sees them. Once the gate
// has closed they act as a kill switch themselves, until the routes are restored.
func (r clientRules) pauseChains() []*chain {
	chains := []*chain{r.blockLeaks()}
	for _, c := range []*chain{filterChain("output", nftables.ChainHookOutput), filterChain("forward", nftables.ChainHookForward)} {
		c.priority = nftables.ChainPriorityRef(*nftables.ChainPriorityFilter - 1)
		c.add(outOn(r.device.name), accept())
		for _, p := range r.device.addresses {
			c.add(from(single(p.Addr())), accept())
		}
		c.add(gateIsOpen(), marked(0), setMark())
		c.add(gateIsOpen(), accept())
		c.add(jump(killSwitchChain))
		chains = append(chains, c)
	}
	return chains
}
