package hostnet

import (
	"fmt"
	"net/netip"
	"reflect"
	"slices"
)

// SetEndpoint names the relay address whose path PathChanged follows.
func (c *Client) SetEndpoint(addr netip.Addr) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if addr != c.endpoint {
		c.endpoint, c.path = addr, pathTo(addr)
	}
}

// PathChanged delivers a value when the interface, source address or gateway
// towards the endpoint changes, on any change of network while there is no
// route to it, and when Links would differ. Changes that come before the value is
// taken merge into it.
func (c *Client) PathChanged() <-chan struct{} { return c.changed }

// Links returns the links that lead to the relay's addresses, best first, and
// has the routing rules follow them. PathChanged says when to ask again.
func (c *Client) Links(relay []netip.Addr) ([]Link, error) {
	chosen, err := findLinks(c.options.Interface, relay, c.options.Links)
	if err != nil {
		return nil, err
	}
	links := linksOf(chosen)
	c.mu.Lock()
	defer c.mu.Unlock()
	if !slices.Equal(relay, c.relay) {
		c.watcher.poke()
	}
	c.relay, c.links = slices.Clone(relay), links
	return links, nil
}

func (c *Client) surveyLinks(relay []netip.Addr) error {
	chosen, err := findLinks(c.options.Interface, relay, c.options.Links)
	if err != nil {
		return err
	}
	routing := routeLinks(chosen, slices.Concat(relay, PortalProbes), c.rules.routingRules())
	c.adapting = c.adapting || !reflect.DeepEqual(routing.rules, c.linkRouting.rules)
	c.chosen, c.linkRouting = chosen, routing
	return nil
}

// noteLinks signals that the links are not those last given out. It follows the
// steps that let their datagrams in. notePath watches a routed link.
func (c *Client) noteLinks() (bool, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if links := linksOf(c.chosen); len(c.relay) > 0 && !slices.Equal(links, c.links) && (!routed(links) || !routed(c.links)) {
		c.signalChange()
	}
	return false, nil
}

// routed reports the case of one link that the host's routes choose.
func routed(links []Link) bool { return len(links) == 1 && links[0].Index == 0 }

// notePath signals a change in the way to the relay or, while there is no way,
// in the network.
func (c *Client) notePath(n Network) {
	c.mu.Lock()
	defer c.mu.Unlock()
	path, outline := pathTo(c.endpoint), fmt.Sprint(n.Addresses, n.Routes)
	if c.outline != "" && (path != c.path || path == "" && outline != c.outline) {
		c.signalChange()
	}
	c.path, c.outline = path, outline
}

func (c *Client) signalChange() {
	select {
	case c.changed <- struct{}{}:
	default:
	}
}
