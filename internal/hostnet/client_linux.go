package hostnet

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"

	"go.uber.org/zap"
	"golang.org/x/sys/unix"

	"sprouttunnel/config"
	"sprouttunnel/internal/hostplan"
	"sprouttunnel/internal/netmon"
	"sprouttunnel/internal/session"
)

// maxFormerRoutes bounds the routes that reloads leave behind: four files' worth.
const maxFormerRoutes = 1024

// ClientOptions describe a client's host.
type ClientOptions struct {
	hostplan.Client
	Links netmon.LinkOptions
}

// OptionsOf returns those of a client's file.
func OptionsOf(c *config.Config) ClientOptions {
	links := netmon.LinkOptions{Max: session.MaxPaths, Exclude: c.Client.ExcludeInterfaces}
	if c.Client.Multipath == session.Off.String() {
		links.Max = 1
	} else if len(c.Client.TCPEndpoints) > 0 {
		links.Max-- // TCP takes a path.
	}
	return ClientOptions{hostplan.Client{
		Interface: c.Interface, Addresses: c.Addresses, Routes: c.Client.Routes, KillSwitch: c.Client.KillSwitch, Share: c.Client.Share,
		DNS: c.Client.DNS, DNSMode: hostplan.DNSMode(c.Client.DNSMode), DNSFallback: c.Client.DNSFallback,
		Excluded: c.Client.ExcludeRoutes, DirectWhenDown: c.Client.DirectWhenDown,
	}, links}
}

// A Client keeps the host's traffic going through the tunnel. Each pass reads the
// host, plans, and sets the plan.
type Client struct {
	log            *zap.Logger
	keeper         *keeper
	links          linkWatch
	split          SplitDNS
	startForwarder func(*SplitDNS) (Forwarder, error)
	directDNS      directDNS
	wayOut         atomic.Value
	dnsMode        atomic.Value
	relayAnswers   atomic.Bool
	close          func() error

	// The keeper's lock guards the rest.
	options   ClientOptions
	state     hostplan.State
	picture   *netmon.Picture
	host      *clientHost
	forwarder Forwarder
	overlaps  []Problem
}

// StartClient sets the host up, taking over whatever a crashed client left. A
// step that fails is no error: see Faults. It calls startForwarder once a search
// domain needs its own servers.
func StartClient(o ClientOptions, startForwarder func(*SplitDNS) (Forwarder, error), log *zap.Logger) (*Client, error) {
	c := &Client{options: o, log: limited(log), startForwarder: startForwarder, state: hostplan.State{Ports: readServerPorts()}}
	c.links = linkWatch{tunnel: o.Interface, options: o.Links, changed: make(chan struct{}, 1)}
	c.close = sync.OnceValue(c.undo)
	d, err := openDevice(o.Interface, o.Addresses, c.log)
	if err != nil {
		return nil, err
	}
	// The subnet's route goes in our table. In the main one it could catch the
	// tunnel's own packets.
	d.addressFlags = unix.IFA_F_NOPREFIXROUTE
	j, err := openJournal(roleClient)
	if err != nil {
		return nil, err
	}
	c.host, c.keeper = newClientHost(j, d), newKeeper(netmon.RouteChanges, c.log)
	c.keeper.start(c.pass)
	return c, nil
}

func (c *Client) pass() outcome {
	if len(c.options.DNS) > 0 {
		c.keeper.events.WatchResolvers()
	}
	c.state.Endpoint, c.state.Relay = c.links.destinations()
	c.state.RelaySilent = !c.relayAnswers.Load()
	picture, readErr := look(c.options.Interface, c.host.journal.record, append(slices.Clone(c.state.Relay), c.state.Endpoint))
	if readErr == nil || c.picture == nil {
		c.picture = picture
	}
	c.wayOut.Store(c.picture.PreferredUplink())
	o := c.setPlan()
	if len(c.options.DNS) > 0 {
		c.keeper.events.WatchResolvers() // Setting them may have made a new file.
	}
	o.note("network", readErr)
	if overlaps := Overlaps(c.picture, c.host.plan.Addresses); !slices.Equal(overlaps, c.overlaps) {
		c.overlaps = overlaps
		warn(c.log, overlaps)
	}
	// Only now can the links' datagrams get in.
	c.links.follow(c.picture, c.options.Links, c.state.Endpoint, c.state.Relay)
	return o
}

// setPlan plans again if setting DNS has changed what must be redirected.
func (c *Client) setPlan() outcome {
	old, plan := c.host.plan, c.options.Plan(c.picture, c.state)
	if len(old.Capturing) == 0 && len(plan.Capturing) > 0 {
		c.log.Info("another VPN takes all traffic, and runs inside the tunnel", zap.String("interface", plan.Capturing[0]))
	}
	port, directErr := c.directDNS.follow(plan.DirectResolvers)
	if port != c.state.DirectDNSPort {
		c.state.DirectDNSPort = port
		plan = c.options.Plan(c.picture, c.state)
	}
	o, before := c.host.Set(plan), c.state.Resolver
	c.state.Resolver.Mode, c.state.Resolver.Bypassed = c.host.dns.active, c.host.dns.needsRedirect()
	c.dnsMode.Store(c.host.dns.active)
	if c.state.Resolver != before {
		plan = c.options.Plan(c.picture, c.state)
	}
	c.split.plan.Store(&plan.Split)
	forwarderErr := c.ensureForwarder(plan.Split.Domains())
	if c.state.Resolver != before {
		o = o.then(c.host.Set(c.options.Plan(c.picture, c.state)))
	}
	o.note("DNS redirection", forwarderErr)
	o.note("direct DNS", directErr)
	return o
}

func (c *Client) ensureForwarder(domains []string) error {
	if len(domains) == 0 || c.forwarder != nil {
		return nil
	}
	forwarder, err := c.startForwarder(&c.split)
	if err != nil {
		// The remedy that wraps the cause is a relay's.
		return minorError{fmt.Errorf("names in %s will not resolve: %w", domains[0], errors.Unwrap(err))}
	}
	c.forwarder, c.state.Resolver.ForwarderPort = forwarder, forwarder.Port()
	return nil
}

// change applies an edit of the options and state, and returns once the host has
// changed. If failures finds any in the outcome, it puts everything back.
func (c *Client) change(edit func(), failures func(before, after outcome) []Fault) error {
	return c.keeper.exclusively(func() error {
		options, pause, former, programs, before := c.options, c.state.Pause, c.state.FormerRoutes, c.state.Programs, *c.keeper.last.Load()
		edit()
		err := asError(failures(before, c.keeper.run()))
		if err != nil {
			c.options, c.state.Pause, c.state.FormerRoutes, c.state.Programs = options, pause, former, programs
			c.keeper.run()
		}
		return err
	})
}

// Configure gives the host new options, all or none. The interface and its
// addresses must be the same. Open connections stay in the tunnel.
func (c *Client) Configure(o ClientOptions) error {
	return c.change(func() {
		former := slices.Concat(c.options.Routes, c.state.FormerRoutes)
		c.options, c.state.FormerRoutes = o, nil
		for _, p := range former {
			if !slices.Contains(o.Routes, p) && !slices.Contains(c.state.FormerRoutes, p) && len(c.state.FormerRoutes) < maxFormerRoutes {
				c.state.FormerRoutes = append(c.state.FormerRoutes, p)
			}
		}
	}, func(before, after outcome) []Fault {
		return after.serious(func(step string) bool { return !before.failed(step) || slices.Contains(after.planned, step) })
	})
}

// Pause starts or changes a pause, or fails and changes nothing. Connections inside the tunnel stay there.
func (c *Client) Pause(p hostplan.Pause) error {
	return c.change(func() { c.state.Pause = p }, newFailures)
}

// SetPrograms replaces those that get a treatment of their own, or fails and changes nothing.
func (c *Client) SetPrograms(programs []hostplan.Program) error {
	return c.change(func() { c.state.Programs = programs }, newFailures)
}

func newFailures(before, after outcome) []Fault {
	return after.serious(func(step string) bool { return !before.failed(step) })
}

// Resume ends a pause in any case. An error names the steps that still leave traffic exposed or lost.
func (c *Client) Resume() error {
	return c.keeper.exclusively(func() error {
		c.state.Pause = hostplan.Pause{}
		return asError(c.keeper.run().serious(func(string) bool { return true }))
	})
}

// SetRelayAnswers tells the plan whether the relay does. It never blocks.
func (c *Client) SetRelayAnswers(answers bool) {
	if c.relayAnswers.Swap(answers) != answers {
		c.keeper.events.Poke()
	}
}

// SetDirect sends new connections outside the tunnel, or inside again, and returns once the host
// has changed. A step that fails is tried again: see Faults.
func (c *Client) SetDirect(direct bool) {
	_ = c.keeper.exclusively(func() error { // It fails only when the client is stopping.
		c.state.Direct = direct
		c.keeper.run()
		return nil
	})
}

// WayOut names the link that direct traffic would take, or is "" if there is none.
func (c *Client) WayOut() string { return c.wayOut.Load().(string) }

// Faults lists the steps that are failing now.
func (c *Client) Faults() []Fault { return c.keeper.faults() }

// DNSMode is the way in which DNS now goes through the tunnel, or "" if it does not.
func (c *Client) DNSMode() hostplan.DNSMode { return c.dnsMode.Load().(hostplan.DNSMode) }

// Close leaves the host as it was found, except that a kill switch stays: a
// restart begins with a stop, and must not leak.
func (c *Client) Close() error { return c.close() }

func (c *Client) undo() error {
	h := c.host
	defer h.journal.release()
	c.keeper.stop()
	h.pause.Close()
	c.directDNS.close()
	forwardingErr := h.journal.releaseForwarding(nil)
	var tableErr error
	if c.options.KillSwitch && h.table.Installed() {
		c.state.Stopped, c.state.Pause, c.state.DirectDNSPort = true, hostplan.Pause{}, 0
		_, tableErr = h.table.Ensure(c.options.Plan(c.picture, c.state).Table)
		c.log.Warn("the kill switch stays on; `sprouttunnel unblock` lifts it")
	}
	if c.forwarder != nil {
		defer c.forwarder.Close()
	}
	h.dns.revertResolved()
	return errors.Join(forwardingErr, tableErr, undoClient(h.journal, c.options.KillSwitch), h.device.clear())
}

// Look reads the host as it would be without a client, whether or not one is running.
func Look(tunnel string, destinations ...netip.Addr) (*netmon.Picture, error) {
	saved, _ := readRecord(journalPath(roleClient)) // Without it, other files may name the network's resolvers.
	return look(tunnel, saved, destinations)
}

func look(tunnel string, saved record, destinations []netip.Addr) (*netmon.Picture, error) {
	q := netmon.Query{Tunnel: tunnel, Destinations: destinations}
	if saved.ResolvConf != nil {
		q.OriginalResolvConf = saved.ResolvConf.Content
	}
	return netmon.Read(q)
}
