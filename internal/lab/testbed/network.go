package testbed

import (
	"context"
	"errors"
	"net/netip"

	"sprouttunnel/config"
	"sprouttunnel/internal/lab/link"
)

// Addresses of a Network, from the ranges kept for documentation (RFC 5737).
var (
	// RelayEndpoint is where the laptop reaches the relay.
	RelayEndpoint = netip.AddrPortFrom(netip.MustParseAddr("192.0.2.1"), config.DefaultPort)
	// ServerAddress is where loads find the server.
	ServerAddress = netip.MustParseAddr("198.51.100.2")
	// ServerGateway is the relay's address beside the server.
	ServerGateway = netip.MustParseAddr("198.51.100.1")
)

// A Network is the three hosts of a measurement:
//
//	laptop ==(the link)== relay ---- server
//
// The server has no route to the laptop unless a Via gives it one, so traffic
// that slips past a tunnel gets no reply.
type Network struct {
	Laptop, Relay, Server *Host

	link   *Link // nil for a plain cable
	second *Link // nil unless the laptop has two
}

// A Via gives the laptop a way to the server, and returns the daemons that it
// started, if any.
type Via func(ctx context.Context, n *Network) (client, relay *Process, err error)

// Direct uses no tunnel: the relay is only a router.
func Direct(_ context.Context, n *Network) (client, relay *Process, err error) {
	return nil, nil, errors.Join(n.Relay.Forward(), n.Server.Route("0.0.0.0/0", ServerGateway.String()))
}

// build leaves what it has made in n, even on failure, for close to remove.
func (n *Network) build(down, up link.Config) (err error) {
	for name, host := range map[string]**Host{"laptop": &n.Laptop, "relay": &n.Relay, "server": &n.Server} {
		if *host, err = NewHost(name); err != nil {
			return err
		}
	}
	const hotspot = "192.168.43.1"
	laptop := n.Laptop.Port("cell0", "192.168.43.2/24")
	carrier := n.Relay.Port("cell0", hotspot+"/24", RelayEndpoint.Addr().String()+"/32")
	if down.Trace == nil && up.Trace == nil {
		err = Veth(laptop, carrier)
	} else {
		n.link, err = Emulate(laptop, carrier, down, up)
	}
	if err != nil {
		return err
	}
	return errors.Join(
		n.Laptop.Route("0.0.0.0/0", hotspot),
		Veth(n.Relay.Port("eth0", ServerGateway.String()+"/24"), n.Server.Port("eth0", ServerAddress.String()+"/24")),
	)
}

// addSecondLink gives the laptop another default route, with a worse metric.
func (n *Network) addSecondLink(down, up link.Config) (err error) {
	const hotspot, metric = "192.168.44.1", 600
	n.second, err = Emulate(n.Laptop.Port("cell1", "192.168.44.2/24"), n.Relay.Port("cell1", hotspot+"/24"), down, up)
	if err != nil {
		return err
	}
	return n.Laptop.RouteWithMetric("0.0.0.0/0", hotspot, metric)
}

func (n *Network) close() {
	for _, h := range []*Host{n.Laptop, n.Relay, n.Server} {
		if h != nil {
			h.Close()
		}
	}
}
