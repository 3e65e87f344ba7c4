package locate

import (
	"context"
	"net/netip"

	"sprouttunnel/config"
	"sprouttunnel/internal/hostnet"
)

// Relay looks a client's endpoints up once, outside the tunnel, for a command
// that runs beside the daemon or without it.
func Relay(ctx context.Context, c *config.Config) ([]netip.AddrPort, error) {
	var endpoints []string
	for _, endpoint := range c.Client.Endpoints {
		endpoints = append(endpoints, endpoint.String())
	}
	return New(Options{
		Endpoints: endpoints,
		StateDir:  hostnet.StateDir(),
		Control:   hostnet.MarkSocket,
		Resolvers: func() []netip.Addr { return hostnet.NetworkResolvers(c.Interface, c.Addresses) },
	}).Lookup(ctx)
}
