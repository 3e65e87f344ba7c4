package stream

import (
	"context"
	"errors"
	"net/netip"
	"slices"
	"time"

	"sprouttunnel/config"
	"sprouttunnel/internal/hostnet"
	"sprouttunnel/internal/locate"
	"sprouttunnel/internal/netmon"
	"sprouttunnel/internal/outside"
)

// lookupInterval is the age at which a name's addresses are looked up again, if they are needed.
const lookupInterval = 10 * time.Second

// A firstHop is a proxy, or one of the relay's TCP endpoints.
type firstHop struct {
	locator  *locate.Locator
	lookedUp time.Time
	// routes lack an address and a link.
	routes []Route
}

// Routes returns ClientOptions.Routes for a client's file: through its proxy and
// then directly, outside the tunnel, over each link that it may use.
func Routes(c *config.Config) func(context.Context) ([]Route, error) {
	var hops []*firstHop
	add := func(at config.Endpoint, routes ...Route) {
		hops = append(hops, &firstHop{routes: routes, locator: locate.ForClient(func() *config.Config { return c }, "", at)})
	}
	if proxy := c.Client.Proxy; proxy.IsSet() {
		var routes []Route
		for _, relay := range c.Client.TCPEndpoints {
			routes = append(routes, Route{Relay: relay.String(), Proxy: proxy.URL()})
		}
		add(proxy.Endpoint, routes...)
	}
	for _, relay := range c.Client.TCPEndpoints {
		add(relay, Route{Relay: relay.String()})
	}
	return func(ctx context.Context) (routes []Route, err error) {
		lookupErr := lookUp(ctx, hops)
		var addresses []netip.Addr
		known := make([][]netip.AddrPort, len(hops))
		for i, hop := range hops {
			known[i] = hop.locator.Known()
			for _, address := range known[i] {
				addresses = append(addresses, address.Addr())
			}
		}
		host, err := hostnet.Look(c.Interface, addresses...)
		for i, hop := range hops {
			for _, address := range known[i] {
				routes = append(routes, hop.over(host.Links(hostnet.OptionsOf(c).Links, address.Addr()), address)...)
			}
		}
		return routes, errors.Join(lookupErr, err)
	}
}

// lookUp refreshes the hops' addresses. It waits only while none is known, and
// then for the first: an office's resolver may know the proxy, and hang on the relay.
func lookUp(ctx context.Context, hops []*firstHop) (err error) {
	results, started := make(chan error, len(hops)), 0
	for _, hop := range hops {
		if len(hop.locator.Known()) == 0 || time.Since(hop.lookedUp) > lookupInterval {
			hop.lookedUp, started = time.Now(), started+1
			go func() { _, err := hop.locator.Lookup(context.WithoutCancel(ctx)); results <- err }() // It has a limit of its own.
		}
	}
	// The first hop gets a moment in any case, lest attempts that hang keep it out of a whole round.
	for moment := time.After(raceDelay); started > 0 && len(hops[0].locator.Known()) == 0; {
		select {
		case err = <-results:
			started--
		case <-moment:
			moment = nil
		case <-ctx.Done():
			return ctx.Err()
		}
		if moment == nil && slices.ContainsFunc(hops, func(h *firstHop) bool { return len(h.locator.Known()) > 0 }) {
			break
		}
	}
	return err
}

func (hop *firstHop) over(links []netmon.Link, address netip.AddrPort) (routes []Route) {
	for _, link := range links {
		if link.Name == "" || !link.Reaches(address.Addr()) {
			continue
		}
		for _, r := range hop.routes {
			r.Address, r.Link = address, link.Name
			r.Control = outside.Control(link)
			routes = append(routes, r)
		}
	}
	return routes
}
