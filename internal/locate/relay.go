package locate

import (
	"context"
	"net/netip"

	"sprouttunnel/config"
	"sprouttunnel/internal/dirs"
	"sprouttunnel/internal/hostnet"
)

// ForClient returns a Locator that asks the network's own resolvers, outside a client's tunnel.
func ForClient(c *config.Config, stateDir string, endpoints ...config.Endpoint) *Locator {
	o := Options{
		StateDir:  stateDir,
		Control:   hostnet.MarkSocket,
		Resolvers: func() []netip.Addr { return hostnet.NetworkResolvers(c.Interface, c.Addresses) },
	}
	for _, endpoint := range endpoints {
		o.Endpoints = append(o.Endpoints, endpoint.String())
	}
	return New(o)
}

// Relay looks a client's endpoints up once, for a command that runs beside the daemon or without it.
func Relay(ctx context.Context, c *config.Config) ([]netip.AddrPort, error) {
	return ForClient(c, dirs.State(), c.Client.Endpoints...).Lookup(ctx)
}
