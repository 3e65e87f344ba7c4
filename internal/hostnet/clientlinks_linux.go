package hostnet

import (
	"fmt"
	"net/netip"
	"slices"
	"sync"

	"sprouttunnel/internal/netmon"
)

// A Link is one of the host's ways to the relay.
type Link = netmon.Link

// A linkWatch tells the tunnel when its links, or its way to the relay, have changed.
type linkWatch struct {
	tunnel  string
	changed chan struct{}

	mu      sync.Mutex
	options netmon.LinkOptions
	// endpoint is the relay's address in use, and way the route to it.
	endpoint netip.Addr
	way      netmon.Way
	// relay and given are what Links last took and gave.
	relay []netip.Addr
	given []Link
	// seen is the picture that follow last took.
	seen *netmon.Picture
}

// SetEndpoint names the relay address whose path PathChanged follows.
func (c *Client) SetEndpoint(addr netip.Addr) {
	w := &c.links
	w.mu.Lock()
	defer w.mu.Unlock()
	if addr != w.endpoint {
		picture, _ := netmon.Read(netmon.Query{Tunnel: w.tunnel, Destinations: []netip.Addr{addr}}) // At worst the next pass signals a change.
		w.endpoint, w.way = addr, picture.Ways[addr]
	}
}

// PathChanged delivers a value when the interface, source address or gateway
// towards the endpoint changes, on any change of network while there is no
// route to it, and when Links would differ. Changes that come before the value is
// taken merge into it.
func (c *Client) PathChanged() <-chan struct{} { return c.links.changed }

// Links returns the links that lead to the relay's addresses, best first.
// PathChanged says when to ask again.
func (c *Client) Links(relay []netip.Addr) ([]Link, error) {
	w := &c.links
	w.mu.Lock()
	defer w.mu.Unlock()
	picture, err := netmon.Read(netmon.Query{Tunnel: w.tunnel, Destinations: relay})
	if err != nil {
		return nil, err
	}
	if !slices.Equal(relay, w.relay) {
		c.keeper.events.Poke()
	}
	w.relay, w.given = slices.Clone(relay), picture.Links(w.options, relay...)
	return slices.Clone(w.given), nil
}

func (w *linkWatch) destinations() (endpoint netip.Addr, relay []netip.Addr) {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.endpoint, w.relay
}

// follow takes a picture that holds the ways to endpoint and relay. Either may have been replaced since.
func (w *linkWatch) follow(p *netmon.Picture, o netmon.LinkOptions, endpoint netip.Addr, relay []netip.Addr) {
	w.mu.Lock()
	defer w.mu.Unlock()
	changed := false
	if way, routed := p.Ways[endpoint]; endpoint == w.endpoint {
		changed = w.seen != nil && (way != w.way || !routed && outline(p) != outline(w.seen))
		w.way = way
	}
	// The way tells of a change to a link that the host's routes choose.
	if links := p.Links(o, relay...); len(relay) > 0 && slices.Equal(relay, w.relay) && !slices.Equal(links, w.given) {
		changed = changed || !chosenByRoutes(links) || !chosenByRoutes(w.given)
	}
	if w.options, w.seen = o, p; changed {
		select {
		case w.changed <- struct{}{}:
		default:
		}
	}
}

func chosenByRoutes(links []Link) bool { return len(links) == 1 && links[0].Index == 0 }

// outline describes the addresses and routes, so that a change can be seen.
func outline(p *netmon.Picture) string {
	var addresses []netip.Addr
	for _, i := range p.Interfaces {
		addresses = append(addresses, i.Addresses...)
	}
	return fmt.Sprint(addresses, p.Routes)
}
