package hostnet

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"
	"reflect"
	"slices"
	"sync"
	"time"

	"go.uber.org/zap"
	"golang.org/x/sys/unix"
)

// ClientOptions describe a client's host.
type ClientOptions struct {
	// Interface names an existing TUN device.
	Interface string
	// Addresses are the client's own, each with the length of the tunnel's subnet.
	Addresses []netip.Prefix
	// Routes go through the tunnel, besides its own subnets.
	Routes []netip.Prefix
	// DNS lists the resolvers to use. Empty leaves the host's DNS alone.
	DNS     []netip.Addr
	DNSMode DNSMode
	// KillSwitch blocks Routes outside the tunnel until Unblock.
	KillSwitch bool
	// Share names an interface whose neighbours use the tunnel.
	Share string
	Links LinkOptions
	// StartForwarder is called once a search domain needs its own servers.
	StartForwarder func(*SplitDNS) (Forwarder, error)
	Log            *zap.Logger
}

// A Client keeps the host's traffic going through the tunnel.
type Client struct {
	options ClientOptions
	split   SplitDNS
	log     *zap.Logger
	watcher *watcher
	changed chan struct{}
	close   func() error

	// Once started, these belong to the watcher's goroutine.
	journal     *journal
	rules       clientRules
	firewall    firewall
	bridge      firewall
	dns         *resolver
	forwarder   Forwarder
	network     Network
	overlaps    []Problem
	chosen      []defaultLink
	linkRouting linkRouting
	pause       pause
	// adapting is set for a pass in which what we want has changed.
	adapting bool

	mu       sync.Mutex
	endpoint netip.Addr
	path     string
	// outline is the network as notePath last saw it.
	outline string
	dnsMode DNSMode
	// relay and links are what Links last took and gave.
	relay []netip.Addr
	links []Link
	// pauseEnd is what PauseUntil last took, and pauseCallers wait for the next pass.
	pauseEnd     time.Time
	pauseCallers []chan<- error
}

// StartClient sets the host up, taking over whatever a crashed client left. A
// step that fails is no error: see Faults.
func StartClient(o ClientOptions) (*Client, error) {
	c := &Client{options: o, log: limited(o.Log), changed: make(chan struct{}, 1), firewall: firewall{role: roleClient}, bridge: bridgeFirewall()}
	c.close = sync.OnceValue(c.undo)
	d, err := openDevice(o.Interface, o.Addresses, c.log)
	if err != nil {
		return nil, err
	}
	// The subnet's route goes in our table. In the main one it could catch the
	// tunnel's own packets.
	d.addressFlags = unix.IFA_F_NOPREFIXROUTE
	if c.journal, err = openJournal(roleClient); err != nil {
		return nil, err
	}
	c.rules = clientRules{device: d, killSwitch: o.KillSwitch, share: o.Share, ports: readServerPorts()}
	c.dns = &resolver{mode: cmp.Or(o.DNSMode, DNSAuto), device: d, journal: c.journal}
	const groups = unix.RTMGRP_LINK | unix.RTMGRP_IPV4_IFADDR | unix.RTMGRP_IPV6_IFADDR |
		unix.RTMGRP_IPV4_ROUTE | unix.RTMGRP_IPV6_ROUTE | unix.RTMGRP_IPV4_RULE | 1<<(unix.RTNLGRP_IPV6_RULE-1)
	c.watcher = newWatcher(groups, c.log)
	c.watcher.start(
		step{"pause", c.ensurePause},
		step{"network", c.survey},
		step{"nftables table", c.ensureTable}, // Early, so that the kill switch covers the rest.
		step{"reverse-path filter", c.journal.ensureSrcValidMark},
		step{"interface", c.unlessAdapting(c.ensureInterface)},
		step{"routes of links", func() (bool, error) { return false, ensureLinkRoutes(c.linkRouting.routes) }},
		// Rules come before routes, whose events make other VPNs look for a new way out.
		step{"routing rules", c.unlessAdapting(c.ensureRoutingRules)},
		step{"links", c.noteLinks},
		step{"routes", c.unlessAdapting(func() (bool, error) { return ensureRoutes(tunnelRoutes(c.rules.prefixes, d)) })},
		step{"DNS", c.unlessAdapting(c.ensureDNS)},
		step{"DNS redirection", c.ensureRedirection},
		step{"sharing", c.ensureSharing},
		step{"NetworkManager", c.ensureDesktopOnline},
		step{"journal", c.journal.ensureSaved},
		step{"answer to a pause", c.pause.answerCallers},
	)
	return c, nil
}

// Faults lists the steps that are failing now.
func (c *Client) Faults() []Fault { return c.watcher.faults() }

// survey reads the present host for the steps after it.
func (c *Client) survey() (bool, error) {
	c.mu.Lock()
	relay, addressesOfRelay := c.endpoint, c.relay
	c.mu.Unlock()
	d, captures := c.rules.device, c.rules.captures
	addresses := d.addresses
	network, err := c.rules.fitHost(c.options, relay)
	c.adapting = c.adapting || !slices.Equal(addresses, d.addresses) || !reflect.DeepEqual(captures, c.rules.captures)
	if err != nil {
		return false, err
	}
	c.network = network
	c.notePath(network)
	if overlaps := network.Overlaps(d.addresses); !slices.Equal(overlaps, c.overlaps) {
		c.overlaps = overlaps
		warn(c.log, overlaps)
	}
	if len(captures) == 0 && len(c.rules.captures) > 0 {
		c.log.Info("another VPN takes all traffic, and runs inside the tunnel", zap.String("interface", c.rules.captures[0].overlay))
	}
	return false, c.surveyLinks(addressesOfRelay)
}

func (c *Client) ensureRoutingRules() (bool, error) {
	return ensureRules(slices.Concat(c.linkRouting.rules, c.rules.routingRules()))
}

// unlessAdapting keeps a change of our own from being reported as a repair.
func (c *Client) unlessAdapting(ensure func() (bool, error)) func() (bool, error) {
	return func() (bool, error) {
		changed, err := ensure()
		return changed && !c.adapting, err
	}
}

func (c *Client) ensureInterface() (changed bool, err error) {
	defer dropMulticastRoute(c.rules.device)
	return c.rules.device.ensure()
}

func (j *journal) ensureSrcValidMark() (changed bool, err error) {
	changed = readSysctl(srcValidMark) == "0"
	if err := j.setSysctls([]sysctl{{srcValidMark, "1"}}, nil); err != nil {
		return false, minorError{fmt.Errorf("a strict rp_filter would drop the relay's packets: %w", err)}
	}
	return changed, nil
}

func (c *Client) ensureTable() (repaired bool, err error) { return c.firewall.ensure(c.rules.chains()) }

func (c *Client) ensureDesktopOnline() (bool, error) {
	if c.rules.killSwitch && !c.rules.paused && (len(c.rules.dns) > 0 || slices.ContainsFunc(c.rules.prefixes, isDefault)) {
		return false, c.journal.pauseConnectivityCheck()
	}
	return false, c.journal.resumeConnectivityCheck()
}

// Resolvers returns the network's own DNS servers, best first.
func (c *Client) Resolvers() []netip.Addr {
	return NetworkResolvers(c.options.Interface, c.options.Addresses)
}

// DNSMode is the way in which DNS now goes through the tunnel, or "" if it does not.
func (c *Client) DNSMode() DNSMode {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.dnsMode
}

// Close leaves the host as it was found, except that a kill switch stays: a
// restart begins with a stop, and must not leak.
func (c *Client) Close() error { return c.close() }

func (c *Client) undo() error {
	defer c.journal.release()
	c.watcher.stop()
	c.pause.table.close()
	var tableErr error
	if c.rules.killSwitch && c.firewall.installed != nil {
		c.rules.redirection.off = true
		_, tableErr = c.ensureTable()
		c.log.Warn("the kill switch stays on; `sprouttunnel unblock` lifts it")
	}
	if c.forwarder != nil {
		defer c.forwarder.Close()
	}
	c.dns.revertResolved()
	return errors.Join(tableErr, undoClient(c.journal, c.rules.killSwitch), c.rules.device.clear())
}

func undoClient(j *journal, keepTable bool) error {
	dnsErr := j.restoreDNS()
	_, rulesErr := ensureRules(nil)
	_, routesErr := ensureRoutes(nil)
	forwardingErr := j.releaseForwarding(nil)
	var tableErr error
	if !keepTable {
		tableErr = errors.Join(removeBridgeTable(), (&firewall{role: roleClient}).remove())
	}
	return errors.Join(dnsErr, forwardingErr, rulesErr, routesErr, ensureLinkRoutes(nil), tableErr, j.resumeConnectivityCheck(), j.restoreSysctls())
}
