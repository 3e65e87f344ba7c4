package session

import (
	"cmp"
	"fmt"
	"io"
	"net/netip"
	"slices"
	"time"

	"sprouttunnel/internal/congestion"
	"sprouttunnel/internal/secure"
)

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
	// Fallback adds StreamPath, for when no other path works.
	Fallback bool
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
	pairing             *secure.Pairing
	hello               hello
	stamp               secure.Stamp
	keepalive, lastSent time.Duration

	// slots holds each path that has ever had a link, and present those that
	// have one now, the most preferred first.
	slots   [MaxPaths]*clientPath
	present []*clientPath
	// fallback is nil without ClientConfig.Fallback.
	fallback *clientPath
	steering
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
	s.keepalive, s.lastSent, s.mode = cmp.Or(c.Keepalive, DefaultKeepalive), now, c.Multipath
	s.active = s.slot(now, 0)
	s.present = []*clientPath{s.active}
	s.active.setEndpoints(now, c.Endpoints)
	if c.Fallback {
		s.addFallback(now)
	}
	if err := s.openTransport(now, &s.active.path, c.Settings, nil); err != nil {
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
}

// SetPaths replaces the client's links, the most preferred first. Their IDs must differ.
func (c *Client) SetPaths(now time.Duration, paths ...PathConfig) {
	if c.closed {
		return
	}
	if c.mode == Off {
		paths = paths[:min(len(paths), 1)]
	}
	before := c.present
	c.present = make([]*clientPath, len(paths))
	for i, config := range paths {
		p := c.slot(now, config.ID)
		c.present[i] = p
		if p.name != config.Name {
			p.name, p.sentBytes, p.receivedBytes = config.Name, 0, 0
		}
		if p.setEndpoints(now, config.Endpoints); !slices.Contains(before, p) {
			p.silent, p.blockedAt = false, now+blockedAfter
			p.networkChanged(now)
		}
	}
	if slices.Contains(before, c.fallback) {
		c.present = append(c.present, c.fallback)
	}
	for _, p := range before {
		if !slices.Contains(c.present, p) {
			p.vanish()
		}
	}
	if c.association == 0 && len(c.present) > 0 && !c.present[0].failed {
		c.active = c.present[0]
	}
	c.steer(now)
}

func (c *Client) slot(now time.Duration, id PathID) *clientPath {
	if c.slots[id] == nil {
		p := &clientPath{path: path{end: &c.end, id: id}, client: c, liveness: newLiveness(now), holdDown: minHoldDown, returnedAt: always, blockedAt: now + blockedAfter}
		c.slots[id], c.paths = p, append(c.paths, &p.path)
	}
	return c.slots[id]
}

// NetworkChanged says that a path's own IP address or route has changed. The
// client forgets its estimates and shows the relay the new address at once.
// For a new source port alone, call Probe.
func (c *Client) NetworkChanged(now time.Duration, id PathID) {
	if p := c.slots[id]; slices.Contains(c.present, p) {
		p.networkChanged(now)
	}
}

// Probe checks at once that the relay still answers on a path: after a move to
// a new source port, or when the machine wakes.
func (c *Client) Probe(now time.Duration, id PathID) {
	if p := c.slots[id]; slices.Contains(c.present, p) {
		p.pingAt, p.nextPreferred = now, now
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
	c.active.hurry(now)
}

// Poll implements Session.
func (c *Client) Poll(now time.Duration, buf []byte) (int, Destination) {
	if c.closed {
		return 0, Destination{}
	}
	c.expireKeys(now)
	c.noticeSuspend(now)
	c.steer(now)
	for _, p := range c.present {
		if n, to := p.poll(now, buf[:MaxDatagram]); n > 0 {
			p.lastSent, c.lastSent, to.Stream = now, now, p == c.fallback
			return p.sent(&c.stats, n, to)
		}
	}
	return 0, Destination{}
}

// noticeSuspend starts every path afresh after a long pause. The time asleep was
// not the relay's silence, but the NAT has forgotten us, and the link that we
// knew may be miles away.
func (c *Client) noticeSuspend(now time.Duration) {
	if now <= c.lastSent+max(c.keepalive, slowestRetry)+oversleep {
		return
	}
	c.lastSent = now
	for _, p := range c.present {
		p.stopWaiting()
		p.networkChanged(now)
	}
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
	case len(datagram) > MaxDatagram || kind != secure.TypeData && kind != secure.TypeControl && kind != secure.TypeResponse:
		c.stats.Drops.Malformed++
	case p == nil || !slices.Contains(c.present, p):
		c.stats.Drops.UnknownKey++
	default:
		if kind == secure.TypeResponse {
			ok = p.receiveResponse(arrived, id, datagram)
		} else {
			ok = p.receiveSealed(arrived, datagram, deliver)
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
		if p == nil {
			continue
		}
		onProbation := p.probation.key != nil && p.probation.key.id == id
		if p.keys.find(id) != nil || onProbation || slices.ContainsFunc(p.attempts, func(a attempt) bool { return a.id == id }) {
			return p
		}
	}
	return nil
}

// Deadline implements Session.
func (c *Client) Deadline() time.Duration {
	deadline := c.fallbackDeadline()
	for _, p := range c.present {
		deadline = min(deadline, p.deadline())
	}
	return deadline
}

// Stats implements Session.
func (c *Client) Stats(now time.Duration) Stats {
	stats := c.snapshot(now)
	mode, fallback := c.modeInEffect()
	stats.Mode, stats.Fallback = mode.String(), fallback
	for _, p := range c.present {
		// A standby carries no data by which to measure.
		rtt := &stats.Paths[p.id].Transport.RTT
		*rtt = cmp.Or(*rtt, p.roundTrip)
	}
	// The plan must have an active path, even when none works.
	switch state := &stats.Paths[c.active.id].State; {
	case !slices.Contains(c.present, c.active):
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
	c.closed, c.present, c.stats.State = true, nil, Disconnected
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
	c.active.redial(now)
}

// abandonHandshakes forgets the hellos under way, and what their answers have
// shown: they asked to continue an association that is no longer ours.
func (c *Client) abandonHandshakes() {
	for _, p := range c.present {
		p.dialer, p.probation, p.reach = dialer{}, probation{}, sameRelay
	}
}

func (c *Client) reopenTransport(now time.Duration) {
	if err := c.openTransport(now, &c.active.path, c.hello.settings, nil); err != nil {
		panic("session: settings that NewClient accepted have failed: " + err.Error())
	}
}
