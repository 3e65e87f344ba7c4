package session

import (
	"net/netip"
	"slices"
	"time"
)

const (
	// StreamPath is the path over TCP of a client that has one. No link may then have its ID.
	StreamPath PathID = MaxPaths - 1
	// blockedAfter is how long every UDP path must go without proof before the client tries TCP.
	// It is longer than most of a radio's stalls, and leaves 2 s of the 3 s allowed for the move.
	blockedAfter = time.Second
)

// StreamEndpoint stands for the relay on StreamPath, whose owner finds the way there.
var StreamEndpoint = netip.AddrPortFrom(netip.IPv4Unspecified(), 443)

// addFallback makes the path over TCP. It is present only while it is needed, as the least preferred.
func (c *Client) addFallback(now time.Duration) {
	c.fallback = c.slot(now, StreamPath)
	c.fallback.name = "tcp"
	c.fallback.setEndpoints(now, []netip.AddrPort{StreamEndpoint})
}

// fallbackAt is when the last of the UDP paths counts as blocked.
func (c *Client) fallbackAt() time.Duration {
	at := always
	for _, p := range c.present {
		if p != c.fallback {
			at = max(at, p.blockedAt)
		}
	}
	return at
}

func (c *Client) steerFallback(now time.Duration) {
	f := c.fallback
	if f == nil {
		return
	}
	switch needed, i := now >= c.fallbackAt() || f == c.active, slices.Index(c.present, f); {
	case needed && i < 0:
		c.present, f.silent = append(c.present, f), false
		f.networkChanged(now)
	case !needed && i >= 0:
		c.present = slices.Delete(c.present, i, i+1)
		f.vanish()
	}
}

func (c *Client) fallbackDeadline() time.Duration {
	if c.fallback == nil || c.closed || slices.Contains(c.present, c.fallback) {
		return never
	}
	return c.fallbackAt()
}

// blocked reports a UDP path that TCP should replace. Only an answer to sealed
// datagrams clears that, since some networks pass a handshake and drop the rest.
func (p *clientPath) blocked(now time.Duration) bool {
	f := p.client.fallback
	return f != nil && p != f && now >= p.blockedAt
}

// heardSealed is heardRelay for a datagram that is no handshake's.
func (p *clientPath) heardSealed(now time.Duration, pong bool) {
	if p.heardRelay(now, pong); p.unansweredSince == never {
		p.blockedAt = never
	}
}
