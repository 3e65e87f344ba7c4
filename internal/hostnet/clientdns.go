package hostnet

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"

	"golang.org/x/sys/unix"
)

// A Forwarder answers DNS on a port of the loopback addresses.
type Forwarder interface {
	Port() uint16
	Close() error
}

// ensureDNS sets the host's resolver.
func (c *Client) ensureDNS() (repaired bool, err error) {
	if len(c.rules.dns) > 0 {
		for _, path := range append([]string{resolvConfPath}, upstreamFiles...) {
			c.watcher.watchFile(path)
		}
	}
	c.dns.servers, c.dns.search = c.rules.dns, nil
	if c.rules.paused {
		c.dns.servers = nil
	}
	files := c.networkResolvConfs()
	// Not the last, resolv.conf itself, which has the domains that we gave it.
	for _, z := range findZones(files[:len(files)-1], c.isNetworkServer) {
		c.dns.search = append(c.dns.search, z.domain)
	}
	repaired, err = c.dns.ensure()
	c.mu.Lock()
	c.dnsMode = c.dns.active
	c.mu.Unlock()
	return repaired, err
}

func (c *Client) networkResolvConfs() [][]byte { return networkResolvConfs(c.journal.ResolvConf) }

func (c *Client) isNetworkServer(s netip.Addr) bool {
	return s != resolvedStub && !slices.Contains(c.rules.dns, s) && !anyContains(c.options.Addresses, s)
}

// ensureRedirection catches the queries that the host's resolver setting misses.
func (c *Client) ensureRedirection() (repaired bool, err error) {
	r := dnsRedirection{off: c.rules.paused}
	if len(c.rules.dns) > 0 && !r.off {
		r = dnsRedirection{all: c.dns.needsRedirect(), stale: c.staleServers()}
		splits := c.dns.active == DNSResolved && !r.all
		// Under the kill switch its queries to the LAN are redirected like any other.
		// Refused, they would be retried for many seconds.
		if c.dns.active == DNSResolved && !c.rules.killSwitch {
			r.resolvedUser = resolvedUser()
			r.leaveLocal = splits && r.resolvedUser == 0 // They cannot be told from the rest.
		}
		if !splits || r.resolvedUser != 0 {
			r.forwarderPort, err = c.ensureForwarder()
		}
	}
	c.rules.redirection = r
	repaired, tableErr := c.ensureTable()
	if tableErr != nil {
		return false, tableErr
	}
	return repaired, err
}

// staleServers are the network's own, which a program or container that is older
// than the tunnel still asks. Those of another VPN or a local bridge are no leak.
func (c *Client) staleServers() (stale []netip.Addr) {
	for _, s := range append(listedServers(c.networkResolvConfs()), c.network.Gateways()...) {
		if s.IsLoopback() || !c.isNetworkServer(s) || slices.Contains(stale, s) {
			continue
		}
		if way := wayTo(s); slices.Contains(c.rules.uplinks, way) || c.onlyByDefaultRoute(s, way) && !isPublic(s) {
			stale = append(stale, s)
		}
	}
	return stale
}

// onlyByDefaultRoute reports an address that only the default route brings into the tunnel.
func (c *Client) onlyByDefaultRoute(addr netip.Addr, way string) bool {
	return way == c.rules.device.name && !slices.ContainsFunc(c.rules.prefixes, func(p netip.Prefix) bool { return !isDefault(p) && p.Contains(addr) })
}

// ensureForwarder returns the forwarder's port, or 0 if no search domain needs it.
func (c *Client) ensureForwarder() (port uint16, err error) {
	plan := &splitPlan{tunnel: c.rules.dns}
	plan.zones = findZones(c.networkResolvConfs(), func(s netip.Addr) bool {
		if !c.isNetworkServer(s) {
			return false
		}
		way := wayTo(s)
		if c.rules.killSwitch {
			return slices.Contains(c.rules.nested(), way) || way == c.rules.device.name && !c.onlyByDefaultRoute(s, way)
		}
		if c.onlyByDefaultRoute(s, way) || slices.Contains(c.rules.uplinks, way) {
			plan.outside = append(plan.outside, s)
		}
		return true
	})
	c.split.plan.Store(plan)
	if len(plan.zones) == 0 || c.options.StartForwarder == nil {
		return 0, nil
	}
	if c.forwarder == nil {
		forwarder, err := c.options.StartForwarder(&c.split)
		if err != nil {
			// The remedy that wraps the cause is a relay's.
			return 0, minorError{fmt.Errorf("names in %s will not resolve: %w", plan.zones[0].domain, errors.Unwrap(err))}
		}
		c.forwarder = forwarder
	}
	return c.forwarder.Port(), nil
}

// resolvedUser returns the owner of systemd-resolved's sockets, or 0 if that is root or unknown.
func resolvedUser() uint32 {
	var dir unix.Stat_t
	_ = unix.Stat(resolvedDir, &dir)
	return dir.Uid
}
