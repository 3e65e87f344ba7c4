package doctor

import (
	"context"
	"fmt"
	"net/netip"
	"slices"

	"sprouttunnel/config"
	"sprouttunnel/internal/dnsproxy"
	"sprouttunnel/internal/firewall"
	"sprouttunnel/internal/hostnet"
	"sprouttunnel/internal/status"
)

// RelayBlocks finds what this host's other firewalls would drop of a relay's traffic.
func RelayBlocks(c *config.Config) ([]firewall.Block, error) {
	options := firewall.Relay{Interface: c.Interface, Addresses: c.Addresses, ListenPort: c.Relay.ListenPort}
	if !c.Relay.TCPAddress.IsLoopback() {
		options.TCPPort = c.Relay.TCPPort
	}
	if c.Relay.DNS {
		options.DNSPort = dnsproxy.FirstPort
		if port, found := hostnet.DNSPortInUse(); found {
			options.DNSPort = port
		}
	}
	var public []netip.Addr
	for _, endpoint := range c.Relay.Endpoints {
		if addr, err := netip.ParseAddr(endpoint.Host); err == nil {
			public = append(public, addr)
		}
	}
	return firewall.RelayBlocks(options, public...)
}

func (e *exam) checkRelayFirewalls(context.Context) (found []finding) {
	blocks, err := RelayBlocks(e.config)
	if err != nil {
		return cannotLook(err)
	}
	// A port may be open only to the addresses that its clients use.
	reached := e.daemon != nil && slices.ContainsFunc(e.daemon.Peers, func(p status.Peer) bool { return p.State == status.StateConnected })
	for _, b := range blocks {
		f := finding{level: warning, what: b.What, fix: b.Fix}
		if b.OfPort && reached {
			f.what += " for new addresses, though a client is connected"
		} else if b.Sure {
			f.level = fault
		}
		found = append(found, f)
	}
	if len(found) > 0 {
		return found
	}
	return ok("this host's rules pass the tunnel; open %s at your provider too", RelayPorts(e.config.Relay))
}

// RelayPorts names the ports that clients must reach.
func RelayPorts(r *config.Relay) string {
	if r.TCPPort == 0 || r.TCPAddress.IsLoopback() {
		return fmt.Sprint("UDP port ", r.ListenPort)
	}
	return fmt.Sprint("UDP port ", r.ListenPort, " and TCP port ", r.TCPPort)
}

func (e *exam) checkClientFirewalls(context.Context) (found []finding) {
	likely, err := firewall.OutputBlocks(e.config.Interface, e.config.Client.Endpoints[0].Port)
	if err != nil {
		return cannotLook(err)
	}
	for _, b := range likely {
		found = append(found, finding{warning, b.What, b.Fix})
	}
	if e.ownFirewallDrops = len(found) > 0; e.ownFirewallDrops {
		return found
	}
	return ok("none on this host is in the way")
}
