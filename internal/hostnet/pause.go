package hostnet

import (
	"errors"
	"slices"
	"time"

	"github.com/google/nftables"
	"github.com/google/nftables/expr"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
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

// pauseGate is the set whose elements expire when the pause is to end.
const pauseGate = "open"

func gateIsOpen() clause {
	return clause{&expr.Meta{Key: expr.MetaKeyNFPROTO, Register: 1}, &expr.Lookup{SourceRegister: 1, SetName: pauseGate}}
}

// pauseMark is on the connections that begin in a pause. Nothing else that this
// host forwards leaves the tunnel.
const pauseMark = Mark + 2

// pauseRules go ahead of the rule with priority next. They lead the host's own
// new connections, and those with pauseMark, past the tunnel's rules.
func (r clientRules) pauseRules(family, next int) (rules []*netlink.Rule) {
	add := func(table int) *netlink.Rule {
		rules = append(rules, newRule(family, 0, table))
		return rules[len(rules)-1]
	}
	for _, p := range r.device.addresses {
		if familyOf(p.Addr()) == family {
			add(routeTable).Dst = toIPNet(p.Masked())
			add(routeTable).Src = toIPNet(single(p.Addr()))
		}
	}
	for _, table := range []int{unix.RT_TABLE_MAIN, 0} {
		add(table).IifName = "lo"
		add(table).Mark = pauseMark
	}
	for i, rule := range rules {
		rule.Priority = max(next-len(rules)+i, 0)
	}
	return rules
}

// pauseChains mark a pause's packets, for the routing rules and the kill switch.
// Once the gate has closed they mark nothing, and refuse the host's own packets,
// which the routing rules still send outside.
func (r clientRules) pauseChains() []*chain {
	output := filterChain("output", nftables.ChainHookOutput)
	output.priority = nftables.ChainPriorityRef(*nftables.ChainPriorityFilter - 1)
	output.add(outOn(r.device.name), accept())
	output.add(outOn("lo"), accept())
	for _, p := range r.device.addresses {
		output.add(from(single(p.Addr())), accept())
	}
	output.add(gateIsOpen(), marked(0), setMarkTo(pauseMark))
	output.add(gateIsOpen(), accept())
	output.add(jump(killSwitchChain))

	nat := natChain("masquerade", nftables.ChainHookPostrouting, nftables.ChainPriorityRef(*nftables.ChainPriorityNATSource+10))
	for _, name := range r.uplinks {
		nat.add(connectionMarked(pauseMark), outOn(name), masquerade())
	}
	return []*chain{r.blockLeaks(), output, r.markShared(), nat}
}

// markShared picks out the new connections of containers and shared devices.
func (r clientRules) markShared() *chain {
	c := prerouting("mark-shared", *nftables.ChainPriorityMangle+1)
	pass := slices.Concat(connectionMarked(pauseMark), gateIsOpen(), setMarkTo(pauseMark))
	c.add(pass)
	c.add(isConfirmed(), accept())
	c.add(routeType(unix.RTN_LOCAL), accept())
	for _, name := range append(r.unshared(), r.device.name) {
		c.add(inOn(name), accept())
	}
	for _, p := range r.device.addresses {
		c.add(to(p), accept())
	}
	for _, lan := range r.connected {
		c.add(inOn(lan.Interface), to(lan.Prefix), accept())
	}
	c.add(isNew(), gateIsOpen(), markConnectionWith(pauseMark))
	c.add(pass)
	return c
}

// openedForPause names the uplinks that forward only so that shared devices get their replies.
func (r clientRules) openedForPause() []string {
	if !r.paused || r.share == "" || r.routesIPv4 {
		return nil
	}
	return r.unshared()
}
