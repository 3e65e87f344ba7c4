package session

import (
	"errors"
	"fmt"
	"io"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"sprouttunnel/fairq"
	"sprouttunnel/internal/congestion/remy"
	"sprouttunnel/internal/congestion/sprout"
	"sprouttunnel/internal/secure"
)

// MaxPeers bounds a relay's clients, so that all their keys and offers fit 24-bit ids.
const MaxPeers = 1 << 16

// AcceptorConfig describes a relay.
type AcceptorConfig struct {
	PrivateKey [32]byte
	// Budget is the queue memory that all clients share. It is optional.
	Budget *fairq.Budget
	// Rules is the relay's own table for clients that choose Remy; nil is the built-in one.
	Rules *remy.Table
	// Params, in the lab, replaces the profile that a client names.
	Params *sprout.Params
	// NewService makes the relay's end of one client's other lanes. If it is nil,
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
//	} else if in := a.Screen(now, datagram, from); in != nil {
//		// On any goroutine: pass it through a.Identify unless it is identified,
//		// and send what a.Answer(now, in) returns to in.From.
//	}
//
// A session picks up new keys by itself, with the first datagram that uses them.
type Acceptor struct {
	identity   *secure.Identity
	ids        keyIDs
	random     *entropy
	budget     *fairq.Budget
	rules      *remy.Table
	params     *sprout.Params
	ciphers    uint64
	features   uint64
	lab        bool
	newService func() Service

	stats struct{ malformed, strangers, replayed, limited, admitted, welcomed, refused atomic.Uint64 }

	// mu orders changes to the set of peers. A bucket is replaced, never edited,
	// so that Screen can read it without the lock.
	mu      sync.Mutex
	buckets [256]atomic.Pointer[[]*peer]
	numbers map[int]bool
}

// AcceptorStats counts the datagrams given to Screen, by their fate.
type AcceptorStats struct {
	// Malformed datagrams are not initiations.
	Malformed uint64
	// Strangers are initiations from no known client.
	Strangers uint64
	// Replayed initiations were seen before, or are older than a completed handshake.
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
		features:   allFeatures,
		lab:        c.Lab,
		newService: c.NewService,
		rules:      c.Rules,
		params:     c.Params,
		numbers:    map[int]bool{},
	}
	a.ids.random = a.random
	return a
}

func (a *Acceptor) bucket(index byte) []*peer {
	if peers := a.buckets[index].Load(); peers != nil {
		return *peers
	}
	return nil
}

// AddPeer admits a client and returns the relay's session with it, which lasts
// through the client's restarts and absences. Closing it removes the client.
func (a *Acceptor) AddPeer(c PeerConfig) (*Relay, error) {
	if c.Number < 0 || c.Number >= MaxPeers {
		return nil, fmt.Errorf("a relay serves at most %d peers: move some to another relay", MaxPeers)
	}
	pairing, err := secure.NewPairing(a.identity, c.PublicKey, c.PresharedKey)
	if err != nil {
		return nil, err
	}
	p := &peer{pairing: pairing, publicKey: c.PublicKey, number: c.Number, ids: &a.ids, limiter: limiter{fullAt: always}}

	a.mu.Lock()
	defer a.mu.Unlock()
	bucket := a.bucket(pairing.Bucket())
	if slices.ContainsFunc(bucket, func(q *peer) bool { return q.publicKey == c.PublicKey }) {
		return nil, errors.New("two peers have the same public key: give each its own")
	}
	if a.numbers[c.Number] {
		return nil, fmt.Errorf("peer number %d is already in use", c.Number)
	}
	a.buckets[pairing.Bucket()].Store(new(append(slices.Clone(bucket), p)))
	a.numbers[c.Number] = true
	return newRelay(a, p, c.Sources), nil
}

func (a *Acceptor) remove(p *peer) {
	a.mu.Lock()
	defer a.mu.Unlock()
	index := p.pairing.Bucket()
	a.buckets[index].Store(new(slices.DeleteFunc(slices.Clone(a.bucket(index)), func(q *peer) bool { return q == p })))
	delete(a.numbers, p.number)
	p.retire()
}

// Route returns the PeerConfig.Number that a sealed datagram claims, or MaxPeers
// if no client has its key id. It fails for datagrams of other types. It takes
// no lock.
func (a *Acceptor) Route(datagram []byte) (int, bool) {
	kind, id := secure.Peek(datagram)
	if !kind.Sealed() {
		return 0, false
	}
	return a.ids.owner(id), true
}

// Answer does the costly part of a handshake, for an identified initiation, and
// returns the datagram to send to in.From, or nil. With a *Refusal there is both
// a datagram and an error.
func (a *Acceptor) Answer(now time.Duration, in *Initiation) ([]byte, error) {
	responder, payload, err := in.peer.pairing.Accept(a.random, in.datagram)
	if err != nil {
		return nil, err
	}
	h, refusal := a.consider(payload)
	if refusal == nil && h.lane == LaneTunnel {
		refusal = in.peer.refuseDisplaced(now, in.stamp.Run)
	}
	if refusal != nil {
		datagram, _, err := responder.Respond(refusal.encode())
		if err != nil {
			return nil, err
		}
		a.stats.refused.Add(1)
		return datagram, refusal
	}

	o := &offer{hello: h, stamp: in.stamp, from: in.From, made: now, association: a.random.name()}
	_, o.clientID = secure.Peek(in.datagram)
	if h.ciphers&a.ciphers&(1<<secure.AES256GCM) != 0 {
		o.cipher = secure.AES256GCM
	}
	if !in.peer.reserve(now, o) {
		return nil, errors.New("the client has been removed, or the relay has too many handshakes under way")
	}
	datagram, secrets, err := responder.Respond(welcome{association: o.association, keyID: o.id, cipher: o.cipher, features: h.features}.encode())
	if err != nil {
		return nil, err
	}
	in.peer.complete(o, secrets)
	a.stats.welcomed.Add(1)
	return datagram, nil
}

// consider reads a hello and decides whether the relay will serve it.
func (a *Acceptor) consider(payload []byte) (hello, *Refusal) {
	h, refusal := parseHello(payload)
	if refusal != nil {
		return hello{}, refusal
	}
	if h.lane >= lanes {
		return hello{}, refuse(RefusedFeature, "it does not offer that service: upgrade the relay")
	}
	if h.lane != LaneTunnel && a.newService == nil {
		return hello{}, refuse(RefusedFeature, "its recording service is off: set `recordings = true` under [relay] in the relay's file, and restart it")
	}
	if h.features &= a.features; h.features&featureMultipath == 0 || h.lane != LaneTunnel {
		h.features, h.path = 0, 0
	}
	if h.path >= MaxPaths {
		return hello{}, refuse(RefusedFeature, "it serves at most %d paths: upgrade the relay", MaxPaths)
	}
	h.settings.Rules, h.settings.Params = a.rules, a.params
	if err := h.validate(a.lab); err != nil {
		return hello{}, refuse(RefusedSettings, "%v", err)
	}
	return h, nil
}

// Stats returns a snapshot.
func (a *Acceptor) Stats() AcceptorStats {
	s := &a.stats
	return AcceptorStats{
		Malformed: s.malformed.Load(), Strangers: s.strangers.Load(), Replayed: s.replayed.Load(), Limited: s.limited.Load(),
		Admitted: s.admitted.Load(), Welcomed: s.welcomed.Load(), Refused: s.refused.Load(),
	}
}
