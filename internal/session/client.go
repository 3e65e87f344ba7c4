package session

import (
	"cmp"
	"fmt"
	"io"
	"net/netip"
	"time"

	"sprouttunnel/internal/congestion"
	"sprouttunnel/internal/secure"
	"sprouttunnel/internal/session/links"
	"sprouttunnel/internal/transport"
)

const (
	// DefaultKeepalive is the longest that a client stays quiet, unless it is told otherwise.
	DefaultKeepalive = links.DefaultKeepalive
	// MinKeepalive keeps an idle client from waking more than once a second.
	MinKeepalive = time.Second
	// StreamPath is the path over TCP of a client that has one. No link may then have its ID.
	StreamPath PathID = MaxPaths - 1
	// StreamName is that path's name.
	StreamName = "tcp"
)

// StreamEndpoint stands for the relay on StreamPath, whose owner finds the way there.
var StreamEndpoint = netip.AddrPortFrom(netip.IPv4Unspecified(), 443)

// ClientConfig describes a client's end.
type ClientConfig struct {
	PrivateKey, RelayKey [32]byte
	// PresharedKey is optional; zeros are none.
	PresharedKey [32]byte
	// Endpoints are the relay's addresses on path 0, best first. They may come
	// later, through SetPaths.
	Endpoints []netip.AddrPort
	// Multipath says what to do with more paths than one.
	Multipath Mode
	// Fallback adds StreamPath, for when UDP is blocked or throttled.
	Fallback bool
	// StreamOnly makes StreamPath the only path.
	StreamOnly bool
	// NoCallLane keeps every datagram on one port, unmarked.
	NoCallLane bool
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

	// slots holds each path that has ever had a link, and links judges them.
	slots [MaxPaths]*clientPath
	links *links.Manager
	// stream is StreamPath, or nil if the client has none.
	stream     *clientPath
	streamOnly bool
	mode       Mode
	// echoed is the serial of the relay's plan, and planAt when to send it ours.
	echoed uint32
	planAt time.Duration
}

// NewClient makes a session that starts its handshake at the first Poll.
func NewClient(c ClientConfig, now time.Duration) (*Client, error) {
	h := hello{
		lane: c.Lane, ciphers: fastCiphers(), settings: c.Settings,
		rekeyInterval: cmp.Or(c.RekeyInterval, DefaultRekeyInterval),
	}
	if c.Lane == LaneTunnel {
		h.features = allFeatures
	}
	if c.NoCallLane {
		h.features &^= featureCallLane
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
	s := &Client{end: end{random: newEntropy(c.Random), lane: c.Lane, service: c.Service, laneRole: transport.OpensLane}, pairing: pairing, hello: h}
	s.stamp.Run, s.stats.State = s.random.name(), Connecting
	s.mode, s.streamOnly = c.Multipath, c.StreamOnly
	var first *clientPath
	if !c.StreamOnly {
		first = s.slot(now, 0)
		first.setEndpoints(now, c.Endpoints)
	}
	var stream *links.Path
	if c.Fallback || c.StreamOnly {
		s.stream = s.slot(now, StreamPath)
		s.stream.setEndpoints(now, []netip.AddrPort{StreamEndpoint})
		stream, first = s.stream.health, cmp.Or(first, s.stream)
		stream.Name = StreamName
	}
	s.links = links.NewManager(links.Config{
		Keepalive: cmp.Or(c.Keepalive, DefaultKeepalive), DelayBudget: c.Settings.DelayBudget, Bond: c.Multipath == Bond,
	}, first.health, stream)
	if err := s.openTransport(now, &first.path, c.Settings, nil); err != nil {
		return nil, err
	}
	return s, nil
}

// A PathConfig describes one of a client's links.
type PathConfig struct {
	ID PathID
	// Name labels the link. A new one starts the path's byte counts again.
	Name string
	// Endpoints are the relay's addresses that the link can reach, best first.
	// The path stays with the one in use for as long as that is listed and
	// answers. Otherwise it races them all and takes the first that answers.
	Endpoints []netip.AddrPort
	// Limit puts the link behind all that have less of one.
	Limit links.Limit
}

// SetPaths replaces the client's links, the most preferred first. Their IDs must differ.
func (c *Client) SetPaths(now time.Duration, paths ...PathConfig) {
	if c.closed || c.streamOnly {
		return
	}
	if c.mode == Off {
		paths = paths[:min(len(paths), 1)]
	}
	list := make([]*links.Path, len(paths))
	for i, config := range paths {
		p := c.slot(now, config.ID)
		if list[i] = p.health; p.health.Name != config.Name {
			p.sentBytes, p.receivedBytes = 0, 0
			p.health.Rename(config.Name)
		}
		p.health.Limit = config.Limit
		p.setEndpoints(now, config.Endpoints)
	}
	c.links.SetLinks(now, list, c.association != 0)
	c.takeNotices(now)
	c.steer(now)
}

func (c *Client) slot(now time.Duration, id PathID) *clientPath {
	if c.slots[id] == nil {
		p := &clientPath{path: path{id: id}, health: links.NewPath(now, int(id))}
		c.slots[id], c.paths = p, append(c.paths, &p.path)
	}
	return c.slots[id]
}

// Carrying names the path that transfers take now, or the first of those.
func (c *Client) Carrying() string { return c.links.Carrying().Name }

// Answers reports that some path works. It turns false seconds before the State is Silent.
func (c *Client) Answers() bool { return c.links.Answers() }

// has reports whether p, which may be nil, can be used.
func (c *Client) has(p *clientPath) bool { return !c.closed && p != nil && p.health.Present() }

// NetworkChanged says that a path's own IP address or route has changed. The
// client forgets its estimates and shows the relay the new address at once.
// For a new source port alone, call Probe.
func (c *Client) NetworkChanged(now time.Duration, id PathID) {
	if p := c.slots[id]; c.has(p) {
		c.links.NetworkChanged(now, p.health)
		c.takeNotices(now)
	}
}

// Resume starts every path afresh after a suspend. The time asleep was not the
// relay's silence, but the NAT has forgotten us, and the link that we knew may be miles away.
func (c *Client) Resume(now time.Duration) {
	for p := range c.present {
		p.health.StopWaiting()
		c.NetworkChanged(now, p.id)
	}
}

// Probe checks at once that the relay still answers on a path, as after a move to a new source port.
func (c *Client) Probe(now time.Duration, id PathID) {
	if p := c.slots[id]; c.has(p) {
		p.health.Probe(now)
		p.dialer.schedule.Hasten(now)
	}
}

// Enqueue implements Session.
func (c *Client) Enqueue(now time.Duration, packet []byte) {
	c.expireKeys(now)
	if c.tunnel == nil {
		c.stats.Drops.NoSession++
		return
	}
	c.tunnel.Enqueue(now, packet)
	c.links.Active().Hurry(now)
}

// Poll implements Session.
func (c *Client) Poll(now time.Duration, buf []byte) (int, Destination) {
	if c.closed {
		return 0, Destination{}
	}
	c.expireKeys(now)
	c.steer(now)
	for p := range c.present {
		if n, to := c.pollPath(now, p, buf[:MaxDatagram]); n > 0 {
			p.health.Sent(now)
			to.Stream = p == c.stream
			return p.sent(&c.stats, n, to)
		}
	}
	return 0, Destination{}
}

// Receive implements Session. A datagram's key names its path.
func (c *Client) Receive(arrived time.Duration, datagram []byte, from AddrPair, deliver func(packet []byte)) bool {
	if c.closed {
		return false
	}
	c.expireKeys(arrived)
	ok := false
	kind, id := secure.Peek(datagram)
	switch p := c.pathWith(id); {
	case len(datagram) > MaxDatagram || !kind.Sealed() && kind != secure.TypeResponse:
		c.stats.Drops.Malformed++
	case !c.has(p):
		c.stats.Drops.UnknownKey++
	default:
		if kind == secure.TypeResponse {
			ok = c.receiveResponse(arrived, p, id, datagram)
		} else {
			ok = c.receiveSealed(arrived, p, datagram, from.ECN, deliver)
		}
		if ok {
			p.received(&c.stats, arrived, len(datagram), from.unmapped())
		}
	}
	return ok
}

// pathWith returns the path whose keys or open handshakes have that id, or nil.
func (c *Client) pathWith(id secure.KeyID) *clientPath {
	for _, p := range c.slots {
		if p != nil && p.owns(id) {
			return p
		}
	}
	return nil
}

// Deadline implements Session.
func (c *Client) Deadline() time.Duration {
	if c.closed {
		return never
	}
	deadline := c.links.Deadline()
	for p := range c.present {
		deadline = min(deadline, c.pathDeadline(p))
	}
	return deadline
}

// Stats implements Session.
func (c *Client) Stats(now time.Duration) Stats {
	stats := c.snapshot(now)
	mode, fallback := c.modeInEffect()
	stats.Mode, stats.Fallback = mode.String(), fallback
	for _, p := range c.slots {
		if p != nil {
			s := &stats.Paths[p.id]
			s.Name, s.Keepalive, s.KeepaliveShortened = p.health.Name, p.health.Keepalive(), p.health.KeepaliveShortened()
			// A standby carries no data by which to measure.
			s.Transport.RTT = cmp.Or(s.Transport.RTT, p.health.RoundTrip())
		}
	}
	// The plan must have an active path, even when none works.
	switch state := &stats.Paths[c.active().id].State; {
	case !c.has(c.active()):
		*state = PathAbsent
	case stats.State == Connecting:
		*state = PathConnecting
	case stats.State == Silent:
		*state = PathSilent
	}
	return stats
}

// Close implements Session.
func (c *Client) Close() {
	c.closeTransport()
	c.abandonHandshakes()
	c.closed, c.stats.State = true, Disconnected
}

// expireKeys drops keys that are too old, and the association with the last.
func (c *Client) expireKeys(now time.Duration) {
	if _, last := c.dropExpiredKeys(now); last {
		c.endAssociation(now)
	}
}

// endAssociation leaves an empty transport, in which packets wait for the next
// association, and dials for that.
func (c *Client) endAssociation(now time.Duration) {
	c.reopenTransport(now)
	c.abandonHandshakes()
	c.stats.State = Connecting
	c.active().redial(now)
}

// abandonHandshakes forgets the hellos under way, and what their answers have
// shown: they asked to continue an association that is no longer ours.
func (c *Client) abandonHandshakes() {
	for p := range c.present {
		p.abandonHandshakes()
	}
}

func (c *Client) reopenTransport(now time.Duration) {
	if err := c.openTransport(now, &c.active().path, c.hello.settings, nil); err != nil {
		panic("session: settings that NewClient accepted have failed: " + err.Error())
	}
}
