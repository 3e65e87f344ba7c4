package session

import (
	"cmp"
	"fmt"
	"io"
	"net/netip"
	"time"

	"sprouttunnel/internal/congestion"
	"sprouttunnel/internal/secure"
)

// ClientConfig describes a client's end.
type ClientConfig struct {
	PrivateKey, RelayKey [32]byte
	// PresharedKey is optional; zeros are none.
	PresharedKey [32]byte
	// Endpoints are the relay's addresses, best first. They may come later,
	// through SetEndpoints.
	Endpoints []netip.AddrPort
	// Settings govern both directions.
	Settings congestion.Settings
	// RekeyInterval is DefaultRekeyInterval if zero.
	RekeyInterval time.Duration
	// Keepalive is the longest that the client stays quiet; DefaultKeepalive if zero.
	Keepalive time.Duration
	// Lane is the tunnel if zero. Any other needs a Service.
	Lane    Lane
	Service Service
	// Lab allows the simulator's baseline controllers.
	Lab bool
	// Random is crypto/rand if nil.
	Random io.Reader
}

// A Client is the client's Session. It starts every handshake and owns every
// timer but key expiry.
type Client struct {
	end
	pairing *secure.Pairing
	hello   hello
	stamp   secure.Stamp
	active  *clientPath
}

// NewClient makes a session that starts its handshake at the first Poll.
func NewClient(c ClientConfig, now time.Duration) (*Client, error) {
	h := hello{
		lane: c.Lane, ciphers: fastCiphers(), settings: c.Settings,
		rekeyInterval: cmp.Or(c.RekeyInterval, DefaultRekeyInterval),
	}
	if err := h.validate(c.Lab); err != nil {
		return nil, err
	}
	if c.Keepalive != 0 && c.Keepalive < MinKeepalive {
		return nil, fmt.Errorf("keepalive %v is too short: use %v or more", c.Keepalive, MinKeepalive)
	}
	pairing, err := secure.NewPairing(secure.NewIdentity(c.PrivateKey), c.RelayKey, c.PresharedKey)
	if err != nil {
		return nil, err
	}
	s := &Client{end: end{random: newEntropy(c.Random), lane: c.Lane, service: c.Service}, pairing: pairing, hello: h}
	s.stamp.Run, s.stats.State = s.random.name(), Connecting
	s.active = &clientPath{path: path{end: &s.end}, client: s, liveness: newLiveness(now, cmp.Or(c.Keepalive, DefaultKeepalive))}
	s.path = &s.active.path
	s.SetEndpoints(now, c.Endpoints)
	if err := s.openTransport(now, c.Settings, nil); err != nil {
		return nil, err
	}
	return s, nil
}

// SetEndpoints replaces the list of the relay's addresses, best first.
// The session stays with the one in use for as long as that is listed and
// answers. Otherwise it races them all and takes the first that answers.
func (c *Client) SetEndpoints(now time.Duration, endpoints []netip.AddrPort) {
	c.active.setEndpoints(now, endpoints)
}

// NetworkChanged says that the client's own IP address or route has changed.
// It forgets the old estimates and shows the relay the new address at once.
// For a new source port alone, call Probe.
func (c *Client) NetworkChanged(now time.Duration) {
	if !c.closed {
		c.active.networkChanged(now)
	}
}

// Probe checks at once that the relay still answers: after a move to a new
// source port, or when the machine wakes.
func (c *Client) Probe(now time.Duration) { c.active.probe(now) }

// Enqueue implements Session.
func (c *Client) Enqueue(now time.Duration, packet []byte) {
	c.expireKeys(now)
	if c.tunnel == nil {
		c.stats.Drops.NoSession++
		return
	}
	c.tunnel.Enqueue(now, packet)
	c.active.hurry(now)
}

// Poll implements Session.
func (c *Client) Poll(now time.Duration, buf []byte) (int, AddrPair) {
	if c.closed {
		return 0, AddrPair{}
	}
	c.expireKeys(now)
	n, to := c.active.poll(now, buf[:MaxDatagram])
	if n > 0 {
		c.stats.SentBytes += uint64(n + to.headerBytes())
	}
	return n, to
}

// Receive implements Session.
func (c *Client) Receive(arrived time.Duration, datagram []byte, from AddrPair, deliver func(packet []byte)) bool {
	if c.closed {
		return false
	}
	c.expireKeys(arrived)
	ok := false
	switch kind, id := secure.Peek(datagram); {
	case len(datagram) > MaxDatagram:
		c.stats.Drops.Malformed++
	case kind == secure.TypeData || kind == secure.TypeControl:
		ok = c.active.receiveSealed(arrived, datagram, deliver)
	case kind == secure.TypeResponse:
		ok = c.active.receiveResponse(arrived, id, datagram)
	default:
		c.stats.Drops.Malformed++
	}
	if ok {
		c.stats.ReceivedBytes += uint64(len(datagram) + from.unmapped().headerBytes())
		c.stats.LastHeard = arrived
	}
	return ok
}

// Deadline implements Session.
func (c *Client) Deadline() time.Duration {
	if c.closed {
		return never
	}
	return c.active.deadline()
}

// Stats implements Session.
func (c *Client) Stats(now time.Duration) Stats { return c.snapshot(now) }

// Close implements Session.
func (c *Client) Close() {
	c.closeTransport()
	c.closed, c.stats.State = true, Disconnected
	c.active.attempts, c.active.probation = nil, probation{}
}

// expireKeys drops keys that are too old, and the association with the last.
func (c *Client) expireKeys(now time.Duration) {
	if p := c.active; p.keys.expire(now) && p.keys.newest() == nil {
		p.emit(Event{Kind: EventExpired})
		c.endAssociation(now)
	}
}

// endAssociation leaves an empty transport, in which packets wait for the next
// association, and dials for that.
func (c *Client) endAssociation(now time.Duration) {
	c.reopenTransport(now)
	c.stats.State = Connecting
	// Their hellos ask to continue the association that has just ended.
	c.active.attempts, c.active.probation = nil, probation{}
	c.active.redial(now)
}

func (c *Client) reopenTransport(now time.Duration) {
	if err := c.openTransport(now, c.hello.settings, nil); err != nil {
		panic("session: settings that NewClient accepted have failed: " + err.Error())
	}
}
