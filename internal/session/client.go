package session

import (
	"cmp"
	"errors"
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

// client is the state that only a client's Session has. The client starts
// every handshake and owns every timer but key expiry.
type client struct {
	pairing   *secure.Pairing
	hello     hello
	stamp     secure.Stamp
	endpoints []netip.AddrPort
	probation probation
	dialer
	liveness
}

// NewClient makes a session that starts its handshake at the first Poll.
func NewClient(c ClientConfig, now time.Duration) (*Session, error) {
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
	s := &Session{random: newEntropy(c.Random), lane: c.Lane, service: c.Service}
	s.client = &client{
		pairing: pairing, hello: h, stamp: secure.Stamp{Run: s.random.name()},
		liveness: newLiveness(now, cmp.Or(c.Keepalive, DefaultKeepalive)),
	}
	s.stats.State = Connecting
	s.SetEndpoints(now, c.Endpoints)
	if err := s.openConn(now, c.Settings, nil); err != nil {
		return nil, err
	}
	return s, nil
}

// SetEndpoints replaces a client's list of the relay's addresses, best first.
// The session stays with the one in use for as long as that is listed and
// answers. Otherwise it races them all and takes the first that answers.
func (s *Session) SetEndpoints(now time.Duration, endpoints []netip.AddrPort) {
	c := s.client
	if c == nil {
		return
	}
	var list []netip.AddrPort
	for _, e := range endpoints {
		if e = (Path{Remote: e}).unmapped().Remote; e.IsValid() && !slices.Contains(list, e) {
			list = append(list, e)
		}
	}
	if slices.Equal(list, c.endpoints) {
		return
	}
	c.endpoints = list
	c.delisted = len(list) > 0 && !slices.Contains(list, s.path.Remote)
	if c.delisted && s.association == 0 {
		s.path, c.delisted = Path{Remote: list[0]}, false
	}
	if c.delisted || c.dialing || s.association == 0 {
		c.redial(now)
	}
}

// NetworkChanged tells a client that its own IP address or route has changed.
// It forgets the old path's estimates and shows the relay the new one at once.
// For a new source port alone, call Probe.
func (s *Session) NetworkChanged(now time.Duration) {
	if s.client == nil || s.closed {
		return
	}
	if s.association != 0 {
		s.resetPath(now)
	}
	s.client.redial(now)
	s.client.pingAt = now
}

// Probe makes a client check at once that the relay still answers: after it
// has moved to a new source port, or when the machine wakes.
func (s *Session) Probe(now time.Duration) {
	if c := s.client; c != nil {
		c.pingAt = now
		c.nextPreferred = now
	}
}

func (s *Session) pollClient(now time.Duration, buf []byte) (int, Path) {
	c := s.client
	s.watchSilence(now)
	if n, to := s.pollHandshake(now, buf); n > 0 {
		c.lastSent = now
		c.awaitAnswer(now)
		return n, to
	}
	n := s.pollSealed(now, buf)
	if key := s.keys.sending(); key != nil {
		if n == 0 && now >= c.nextPing() {
			n = sealControl(key, buf, controlPing, nil)
			c.pinged(now)
		} else if c.waitingSince == never && s.conn.AwaitingReply() {
			c.hurry(now)
			c.awaitAnswer(now)
		}
	}
	if n == 0 {
		n = c.probation.poll(buf) // after the ping under the old keys, which should win
	}
	if n > 0 {
		c.lastSent = now
	}
	return n, s.path
}

func (s *Session) clientDeadline() time.Duration {
	c := s.client
	deadline := min(s.silenceDeadline(), s.handshakeDeadline())
	if s.keys.sending() != nil {
		deadline = min(deadline, c.nextPing())
	}
	return deadline
}

// startOver gives a client whose association has ended an empty transport, in
// which packets wait for the next association.
func (s *Session) startOver(now time.Duration) {
	s.reopenConn(now)
	s.stats.State = Connecting
	// Their hellos ask to continue the association that has just ended.
	s.client.attempts, s.client.probation = nil, probation{}
	s.client.redial(now)
}

func (s *Session) reopenConn(now time.Duration) {
	if err := s.openConn(now, s.client.hello.settings, nil); err != nil {
		panic("session: settings that NewClient accepted have failed: " + err.Error())
	}
}

func (s *Session) receiveResponse(now time.Duration, id secure.KeyID, datagram []byte) bool {
	c := s.client
	i := slices.IndexFunc(c.attempts, func(a attempt) bool { return a.id == id && now < a.sent+handshakeLifetime })
	if i < 0 {
		s.stats.Drops.UnknownKey++
		return false
	}
	a := c.attempts[i]
	payload, secrets, err := a.Finish(datagram)
	if errors.Is(err, secure.ErrForged) {
		s.stats.Drops.Forged++
		return false
	}
	c.attempts = slices.Delete(c.attempts, i, i+1)
	var w welcome
	if err == nil {
		w, err = parseWelcome(payload, c.hello.ciphers)
	}
	if err != nil {
		s.refused(now, a.to, err)
	} else if !s.prefersToWait(now, a, w) {
		s.welcomed(now, a, w, secrets)
	}
	return true
}

func (s *Session) refused(now time.Duration, by netip.AddrPort, err error) {
	if s.stats.Refused == nil || s.stats.Refused.Error() != err.Error() {
		s.emit(Event{Kind: EventRefused, Endpoint: by, Err: err})
	}
	s.stats.Refused = err
	// Keys that draw no answer are of no more use once another machine has the tunnel.
	if r, ok := errors.AsType[*Refusal](err); ok && r.Code == RefusedKeyInUse && s.association != 0 && now >= s.client.suspectAt() {
		s.endAssociation(now)
	}
	s.client.stopWaiting()
}

func (s *Session) welcomed(now time.Duration, a attempt, w welcome, secrets *secure.Secrets) {
	c := s.client
	// Age counts from the initiation, so the keys expire here before they do at the relay.
	expires := a.sent + c.hello.rekeyInterval + rekeyGrace
	k := &key{Keys: secure.NewKeys(secrets, w.cipher, w.keyID), id: a.id, cipher: w.cipher, expires: expires}
	c.roundTrip = now - a.sent
	if s.association != 0 && w.association != s.association && a.to == s.path.Remote {
		c.startProbation(now, w.association, k)
	} else {
		s.establish(now, Path{Remote: a.to}, w.association, k)
	}
}

// establish takes a handshake's keys into use. The transport lives on if the
// relay still has its half, and starts afresh if not.
func (s *Session) establish(now time.Duration, path Path, association uint64, k *key) {
	c := s.client
	if association == s.association {
		s.moveTo(now, path)
	} else {
		s.path, s.keys = path, keyring{}
		if s.association != 0 {
			s.reopenConn(now)
		} else if s.overhead != path.overhead() {
			s.resetPath(now)
		}
		s.association, s.stats.State = association, Connected
		s.stats.Associations++
		s.emit(Event{Kind: EventConnected})
	}
	s.install(now, k)
	s.stats.Refused = nil
	c.dialer, c.probation = dialer{}, probation{}
	s.heardRelay(now, true)
	// The relay uses the keys only once it has seen them used.
	c.pingAt = now
}
