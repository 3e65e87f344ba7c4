package session

import (
	"encoding/binary"
	"errors"
	"math/rand/v2"
	"net/netip"
	"time"

	"sprouttunnel/internal/congestion"
	"sprouttunnel/internal/secure"
)

// PairConfig describes a Pair.
type PairConfig struct {
	// Seed decides every key and random choice.
	Seed uint64
	// Settings may name the simulator's baseline controllers.
	Settings congestion.Settings
	// RekeyInterval is DefaultRekeyInterval if zero.
	RekeyInterval time.Duration
	// Links is the number of paths, from 1 if zero to MaxPaths, the most preferred
	// first. All but the first join by a handshake that the caller carries.
	Links     int
	Multipath Mode
	// NoRepair makes the relay decline repair and multipath, as the first release does.
	NoRepair bool
	// NoCallLane is the client's setting.
	NoCallLane bool
	// ClientAhead is how much later the client's clock reads than the relay's.
	ClientAhead time.Duration
}

// A Pair is a client and a relay for a simulation, with keys that anyone can
// derive. The caller carries datagrams from each end's Poll to the other's
// ToRelay or ToClient. The relay accepts any IP packet.
type Pair struct {
	Client   *Client
	Relay    *Relay
	Acceptor *Acceptor
	// ClientAddr is where the relay sees the client's datagrams come from.
	ClientAddr, RelayAddr netip.AddrPort
}

// NewPair returns a pair whose handshake took no time and ended at now.
func NewPair(c PairConfig, now time.Duration) (*Pair, error) {
	var seed, clientKey, relayKey [32]byte
	binary.BigEndian.PutUint64(seed[:], c.Seed)
	random := newEntropy(rand.NewChaCha8(seed))
	random.fill(clientKey[:])
	random.fill(relayKey[:])
	p := &Pair{
		Acceptor:   NewAcceptor(AcceptorConfig{PrivateKey: relayKey, Rules: c.Settings.Rules, Params: c.Settings.Params, Lab: true, Random: random}),
		ClientAddr: netip.MustParseAddrPort("198.51.100.2:40000"),
		RelayAddr:  netip.MustParseAddrPort("192.0.2.1:51900"),
	}
	if c.NoRepair {
		p.Acceptor.features = 0
	}
	var err error
	p.Relay, err = p.Acceptor.AddPeer(PeerConfig{
		PublicKey: secure.NewIdentity(clientKey).Public(),
		Sources:   []netip.Prefix{netip.MustParsePrefix("0.0.0.0/0"), netip.MustParsePrefix("::/0")},
	})
	if err != nil {
		return nil, err
	}
	p.Client, err = NewClient(ClientConfig{
		PrivateKey:    clientKey,
		RelayKey:      secure.NewIdentity(relayKey).Public(),
		Endpoints:     []netip.AddrPort{p.RelayAddr},
		Multipath:     c.Multipath,
		NoCallLane:    c.NoCallLane,
		Settings:      c.Settings,
		RekeyInterval: c.RekeyInterval,
		Lab:           true,
		Random:        random,
	}, now+c.ClientAhead)
	if err != nil {
		return nil, err
	}
	if err := p.connect(now, now+c.ClientAhead); err != nil {
		return nil, err
	}
	paths := make([]PathConfig, min(max(c.Links, 1), MaxPaths))
	for i := range paths {
		paths[i] = PathConfig{ID: PathID(i), Endpoints: []netip.AddrPort{p.RelayAddr}}
	}
	p.Client.SetPaths(now+c.ClientAhead, paths...)
	return p, nil
}

// connect carries the handshake and one ping each way. It leaves the transports
// alone, which would otherwise learn a round trip of zero.
func (p *Pair) connect(now, clientNow time.Duration) error {
	buf := make([]byte, MaxDatagram)
	n, _ := p.Client.Poll(clientNow, buf)
	p.ToClient(clientNow, p.ToRelay(now, buf[:n], nil), nil)
	key := p.Client.active().keys.sending()
	if key == nil {
		return errors.Join(errors.New("the simulated handshake failed"), p.Client.stats.Refused)
	}
	p.Client.active().health.Pinged(clientNow)
	p.ToRelay(now, buf[:sealControl(key, buf, controlPing, nil)], nil)
	n, _ = p.Relay.Poll(now, buf)
	p.ToClient(clientNow, buf[:n], nil)
	return nil
}

// ToRelay hands the relay a datagram from the client. If that is an initiation,
// it returns the response, which the caller must carry to the client.
func (p *Pair) ToRelay(now time.Duration, datagram []byte, deliver func(packet []byte)) (response []byte) {
	return p.ToRelayOn(Destination{}, now, datagram, deliver)
}

// ToRelayOn is ToRelay for any path, lane and marking. A response goes back on the same one.
func (p *Pair) ToRelayOn(on Destination, now time.Duration, datagram []byte, deliver func(packet []byte)) (response []byte) {
	from := AddrPair{Remote: netip.AddrPortFrom(p.ClientAddr.Addr(), p.ClientAddr.Port()+uint16(on.Path)), ECN: on.ECN}
	if on.CallLane {
		from.Remote = netip.AddrPortFrom(from.Remote.Addr(), from.Remote.Port()+MaxPaths)
	}
	if _, ok := p.Acceptor.Route(datagram); ok {
		p.Relay.Receive(now, datagram, from, deliver)
	} else if initiation := p.Acceptor.Screen(now, datagram, from); initiation != nil {
		response, _ = p.Acceptor.Answer(now, initiation) // a refusal reaches the client in the response
	}
	return response
}

// ToClient hands the client a datagram from the relay.
func (p *Pair) ToClient(now time.Duration, datagram []byte, deliver func(packet []byte)) {
	p.Client.Receive(now, datagram, AddrPair{Remote: p.RelayAddr}, deliver)
}
