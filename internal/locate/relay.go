package locate

import (
	"context"
	"net/netip"

	"sprouttunnel/config"
	"sprouttunnel/internal/dirs"
	"sprouttunnel/internal/hostnet"
	"sprouttunnel/internal/inet"
	"sprouttunnel/internal/netmon"
)

// ForClient returns a Locator that asks the networks' own resolvers, on each link
// that a client may use. settings returns the client's present ones.
func ForClient(settings func() *config.Config, stateDir string, endpoints ...config.Endpoint) *Locator {
	o := Options{StateDir: stateDir, Resolvers: func() []netmon.Resolver {
		c := settings()
		host, _ := hostnet.Look(c.Interface, inet.Strangers...) // The files may still name servers.
		return host.Resolvers(c.Addresses, host.Links(hostnet.OptionsOf(c).Links, inet.Strangers...)...)
	}}
	for _, endpoint := range endpoints {
		o.Endpoints = append(o.Endpoints, endpoint.String())
	}
	return New(o)
}

// Relay looks a client's endpoints up once, for a command that runs beside the daemon or without it.
func Relay(ctx context.Context, c *config.Config) ([]netip.AddrPort, error) {
	return ForClient(func() *config.Config { return c }, dirs.State(), c.Client.Endpoints...).Lookup(ctx)
}
