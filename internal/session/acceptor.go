package session

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"net/netip"
	"slices"
	"sync"
	"time"

	"sprouttunnel/fairq"
	"sprouttunnel/internal/congestion/remy"
	"sprouttunnel/internal/secure"
)

// MaxPeers bounds a relay's clients: a key id has 16 bits for the number.
const MaxPeers = 1 << 16

// AcceptorConfig describes a relay.
type AcceptorConfig struct {
	PrivateKey [32]byte
	// Budget is the queue memory that all clients share. It is optional.
	Budget *fairq.Budget
	// Rules is the relay's own table for clients that choose Remy; nil is the built-in one.
	Rules *remy.Table
	// NewService makes the relay's end of one client's recordings. If it is nil,
	// the relay refuses them.
	NewService func() Service
	// Lab allows the simulator's baseline controllers.
	Lab bool
	// Random is crypto/rand if nil.
	Random io.Reader
}

// PeerConfig describes one of a relay's clients.
type PeerConfig struct {
	PublicKey [32]byte
	// PresharedKey is optional; zeros are none.
	PresharedKey [32]byte
	// Number is the caller's choice, below MaxPeers and not in use.
	// Acceptor.Route finds it in each of the peer's datagrams.
	Number int
	// Sources are the inner source addresses that the client may use.
	Sources []netip.Prefix
}

// An Acceptor answers a relay's handshakes, apart from its sessions. For each
// datagram that arrives:
//
//	if number, ok := a.Route(datagram); ok {
//		// Hand it to Receive of the session with that number, if there is one.
//	} else if initiation := a.Screen(now, datagram, from); initiation != nil {
//		// On any goroutine: send what a.Answer(now, initiation) returns to initiation.From.
//	}
//
// A session picks up new keys by itself, with the first datagram that uses them.
type Acceptor struct {
	identity   *secure.Identity
	mask       *secure.IDMask
	random     *entropy
	budget     *fairq.Budget
	rules      *remy.Table
	ciphers    uint64
	lab        bool
	newService func() Service

	mu      sync.Mutex
	buckets [256][]*peer
	numbers map[int]bool
	stamps  secure.StampReader
	stats   AcceptorStats
}

// AcceptorStats counts the datagrams given to Screen, by their fate.
type AcceptorStats struct {
	// Malformed datagrams are not initiations.
	Malformed uint64
	// Strangers are initiations from no known client.
	Strangers uint64
	// Replayed initiations are no later than one already seen.
	Replayed uint64
	// Limited initiations are over their client's rate.
	Limited uint64
	// Admitted initiations passed. Answer welcomed or refused most of them.
	Admitted, Welcomed, Refused uint64
}

// NewAcceptor makes a relay with no peers.
func NewAcceptor(c AcceptorConfig) *Acceptor {
	a := &Acceptor{
		identity:   secure.NewIdentity(c.PrivateKey),
		random:     newEntropy(c.Random),
		budget:     c.Budget,
		ciphers:    fastCiphers(),
		lab:        c.Lab,
		newService: c.NewService,
		rules:      c.Rules,
		numbers:    map[int]bool{},
	}
	var seed [32]byte
	a.random.fill(seed[:])
	a.mask = secure.NewIDMask(seed)
	return a
}

// AddPeer admits a client and returns the relay's session with it, which lasts
// through the client's restarts and absences. Closing it removes the client.
func (a *Acceptor) AddPeer(c PeerConfig) (*Session, error) {
	if c.Number < 0 || c.Number >= MaxPeers {
		return nil, fmt.Errorf("a relay serves at most %d peers: move some to another relay", MaxPeers)
	}
	pairing, err := secure.NewPairing(a.identity, c.PublicKey, c.PresharedKey)
	if err != nil {
		return nil, err
	}
	p := &peer{pairing: pairing, publicKey: c.PublicKey, number: c.Number, mask: a.mask, limiter: limiter{fullAt: always}}

	a.mu.Lock()
	defer a.mu.Unlock()
	bucket := &a.buckets[pairing.Bucket()]
	if slices.ContainsFunc(*bucket, func(q *peer) bool { return q.publicKey == c.PublicKey }) {
		return nil, errors.New("two peers have the same public key: give each its own")
	}
	if a.numbers[c.Number] {
		return nil, fmt.Errorf("peer number %d is already in use", c.Number)
	}
	*bucket = append(*bucket, p)
	a.numbers[c.Number] = true
	return newRelaySession(a, p, c.Sources), nil
}

func (a *Acceptor) remove(p *peer) {
	a.mu.Lock()
	defer a.mu.Unlock()
	bucket := &a.buckets[p.pairing.Bucket()]
	*bucket = slices.DeleteFunc(*bucket, func(q *peer) bool { return q == p })
	delete(a.numbers, p.number)
	p.retire()
}

// Route returns the PeerConfig.Number that a sealed datagram claims, which may
// be anything below MaxPeers if it is forged. It fails for datagrams of other
// types. It takes no lock.
func (a *Acceptor) Route(datagram []byte) (int, bool) {
	kind, id := secure.Peek(datagram)
	if kind != secure.TypeData && kind != secure.TypeControl {
		return 0, false
	}
	return int(a.mask.Reveal(id) >> slotBits), true
}

// An Initiation is a fresh initiation from a known client.
type Initiation struct {
	// From is where it came from, and where the answer goes.
	From Path
	// Number is the client's, from its PeerConfig.
	Number int

	peer     *peer
	datagram []byte
}

// Screen returns nil for all but a fresh initiation from a known client within
// its rate. It is cheap enough for the data path: it does no Diffie-Hellman, and
// allocates only to copy a datagram that passes.
func (a *Acceptor) Screen(now time.Duration, datagram []byte, from Path) *Initiation {
	bucket, ok := a.identity.BucketOf(datagram)
	a.mu.Lock()
	defer a.mu.Unlock()
	if !ok {
		a.stats.Malformed++
		return nil
	}
	for _, p := range a.buckets[bucket] {
		stamp, ok := a.stamps.Read(p.pairing, datagram)
		switch {
		case !ok:
			continue
		case !p.history.Admit(stamp):
			a.stats.Replayed++
		case !p.limiter.allow(now):
			a.stats.Limited++
		default:
			a.stats.Admitted++
			return &Initiation{From: from.unmapped(), Number: p.number, peer: p, datagram: bytes.Clone(datagram)}
		}
		return nil
	}
	a.stats.Strangers++
	return nil
}

// Answer does the costly part of a handshake and returns the datagram to send
// to k.From, or nil. With a *Refusal there is both a datagram and an error.
func (a *Acceptor) Answer(now time.Duration, k *Initiation) ([]byte, error) {
	responder, payload, err := k.peer.pairing.Accept(a.random, k.datagram)
	if err != nil {
		return nil, err
	}
	h, refusal := a.consider(payload)
	if refusal != nil {
		datagram, _, err := responder.Respond(refusal.encode())
		if err != nil {
			return nil, err
		}
		a.count(&a.stats.Refused)
		return datagram, refusal
	}

	o := &offer{hello: h, path: k.From, made: now, association: a.random.name()}
	_, o.clientID = secure.Peek(k.datagram)
	if h.ciphers&a.ciphers&(1<<secure.AES256GCM) != 0 {
		o.cipher = secure.AES256GCM
	}
	if !k.peer.reserve(now, o) {
		return nil, errors.New("the client has been removed, or has too many handshakes under way")
	}
	datagram, secrets, err := responder.Respond(welcome{association: o.association, keyID: o.id, cipher: o.cipher}.encode())
	if err != nil {
		return nil, err
	}
	k.peer.complete(o, secrets)
	a.count(&a.stats.Welcomed)
	return datagram, nil
}

// consider reads a hello and decides whether the relay will serve it.
func (a *Acceptor) consider(payload []byte) (hello, *Refusal) {
	h, refusal := parseHello(payload)
	if refusal != nil {
		return hello{}, refusal
	}
	if h.lane >= lanes || (h.lane != LaneTunnel && a.newService == nil) {
		return hello{}, refuse(RefusedFeature, "it does not offer that service: upgrade the relay")
	}
	h.settings.Rules = a.rules
	if err := h.validate(a.lab); err != nil {
		return hello{}, refuse(RefusedSettings, "%v", err)
	}
	return h, nil
}

func (a *Acceptor) count(counter *uint64) {
	a.mu.Lock()
	defer a.mu.Unlock()
	*counter++
}

// Stats returns a snapshot.
func (a *Acceptor) Stats() AcceptorStats {
	a.mu.Lock()
	defer a.mu.Unlock()
	return a.stats
}
