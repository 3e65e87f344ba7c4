package session

import (
	"slices"
	"sync"
	"time"

	"sprouttunnel/internal/secure"
)

const (
	// slotBits of a relay's key id tell one client's keys apart.
	slotBits = 8
	// A client gets one handshake per handshakeSpacing, after a burst. Within one
	// handshakeLifetime that is 192, so with the keys in use they fit the slots,
	// and no handshake ever has to displace another.
	handshakeSpacing = 125 * time.Millisecond
	handshakeBurst   = 32
)

// A limiter is a token bucket, kept as the time at which it will be full.
type limiter struct{ fullAt time.Duration }

func (l *limiter) allow(now time.Duration) bool {
	next := max(l.fullAt, now) + handshakeSpacing
	if next > now+handshakeBurst*handshakeSpacing {
		return false
	}
	l.fullAt = next
	return true
}

// An offer is a handshake that the relay has answered and the client has yet to
// confirm. It may stem from a replay, so until then it affects nothing.
type offer struct {
	hello        hello
	path         Path
	made         time.Duration
	serial       uint64 // its place among the peer's offers
	association  uint64
	id, clientID secure.KeyID
	cipher       secure.Cipher
	secrets      *secure.Secrets // nil until the response is written
	key          *key            // made when a datagram first names it
}

func (o *offer) continues() bool { return o.association == o.hello.association }

// A peer is where the Acceptor and one client's Session meet. The Session takes
// its lock only for a key id that it does not know, and when its keys change.
type peer struct {
	pairing   *secure.Pairing
	publicKey [32]byte
	number    int
	mask      *secure.IDMask

	// The Acceptor's lock guards these.
	history secure.History
	limiter limiter

	mu          sync.Mutex
	offers      []*offer // oldest first
	association [lanes]uint64
	inUse       [lanes][]secure.KeyID
	slotsTried  uint64
	retired     bool
}

// reserve gives o a key id, and the session's association if it asks for that.
func (p *peer) reserve(now time.Duration, o *offer) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.retired {
		return false
	}
	p.dropExpired(now)
	if current := p.association[o.hello.lane]; current != 0 && o.hello.association == current {
		o.association = current
	}
	inUse := slices.Concat(p.inUse[:]...)
	for range 1 << slotBits {
		o.id = p.mask.Hide(secure.KeyID(p.number)<<slotBits | secure.KeyID(p.slotsTried%(1<<slotBits)))
		p.slotsTried++
		o.serial = p.slotsTried
		if !slices.Contains(inUse, o.id) && p.indexOf(o.id) < 0 {
			p.offers = append(p.offers, o)
			return true
		}
	}
	return false
}

func (p *peer) complete(o *offer, secrets *secure.Secrets) {
	p.mu.Lock()
	defer p.mu.Unlock()
	o.secrets = secrets
}

func (p *peer) indexOf(id secure.KeyID) int {
	return slices.IndexFunc(p.offers, func(o *offer) bool { return o.id == id })
}

func (p *peer) dropExpired(now time.Duration) {
	p.offers = slices.DeleteFunc(p.offers, func(o *offer) bool { return now >= o.made+handshakeLifetime })
}

// findOffer returns the open offer with that id, with its key made, or nil.
func (p *peer) findOffer(now time.Duration, id secure.KeyID) *offer {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.dropExpired(now)
	i := p.indexOf(id)
	if i < 0 || p.offers[i].secrets == nil {
		return nil
	}
	o := p.offers[i]
	if o.key == nil {
		expires := o.made + o.hello.rekeyInterval + rekeyGrace
		o.key = &key{Keys: secure.NewKeys(o.secrets, o.cipher, o.clientID), id: id, cipher: o.cipher, expires: expires}
	}
	return o
}

// take closes a confirmed offer, and its lane's earlier ones: a datagram held back
// from an earlier handshake must not bring its keys back over later ones.
func (p *peer) take(o *offer) {
	p.mu.Lock()
	defer p.mu.Unlock()
	lane := o.hello.lane
	p.offers = slices.DeleteFunc(p.offers, func(q *offer) bool { return q.hello.lane == lane && q.serial <= o.serial })
	p.inUse[lane] = append(p.inUse[lane], o.id)
}

// publish tells the Acceptor what the session now has.
func (p *peer) publish(now time.Duration, lane Lane, association uint64, ring *keyring) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.dropExpired(now)
	p.association[lane], p.inUse[lane] = association, p.inUse[lane][:0]
	for _, k := range ring.keys {
		p.inUse[lane] = append(p.inUse[lane], k.id)
	}
}

func (p *peer) retire() {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.retired, p.offers = true, nil
}
