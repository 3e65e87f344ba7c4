package session

import (
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"sprouttunnel/internal/secure"
	"sprouttunnel/internal/session/dial"
)

const (
	// A client gets one handshake per handshakeSpacing, after a burst. Within one
	// handshakeLifetime that is 184, which bounds its offers.
	handshakeSpacing = 125 * time.Millisecond
	handshakeBurst   = 24
	// presenceTimeout is how long a machine counts as connected after it was last
	// heard: an idle one's keepalive, and time for a slow radio.
	presenceTimeout = DefaultKeepalive + 5*time.Second
	// conflictMemory keeps a refusal on show until the refused machine's next try.
	conflictMemory = 2 * dial.SlowestRetry
)

// A limiter is a token bucket, kept as the time at which it will be full.
type limiter struct{ fullAt time.Duration }

// allow keeps half the burst for fresh initiations, so that replays cannot use it all.
func (l *limiter) allow(now time.Duration, freshness secure.Freshness) bool {
	burst := handshakeBurst * handshakeSpacing
	if freshness != secure.Fresh {
		burst /= 2
	}
	next := max(l.fullAt, now) + handshakeSpacing
	if next > now+burst {
		return false
	}
	l.fullAt = next
	return true
}

// An offer is a handshake that the relay has answered and the client has yet to
// confirm. It may stem from a replay, so until then it affects nothing.
type offer struct {
	hello        hello
	stamp        secure.Stamp
	from         AddrPair
	made         time.Duration
	serial       uint64 // its place among the peer's offers
	association  uint64
	id, clientID secure.KeyID
	cipher       secure.Cipher
	secrets      *secure.Secrets // nil until the response is written
	key          *key            // made when a datagram first names it
}

func (o *offer) continues() bool { return o.association == o.hello.association }

// beside reports that two offers can both be confirmed, in either order.
func (o *offer) beside(q *offer) bool {
	return o.hello.lane != q.hello.lane || o.hello.path != q.hello.path && o.continues() && q.continues()
}

// A peer is where the Acceptor and one client's Session meet. The Session takes
// its lock only for a key id that it does not know, and when its keys change.
type peer struct {
	pairing   *secure.Pairing
	publicKey [32]byte
	number    int
	ids       *keyIDs

	// addresses are where the last handshake of each of the tunnel's paths came from.
	addresses [MaxPaths]atomic.Pointer[netip.Addr]
	// heardAt is the time.Duration at which the tunnel last heard the client.
	heardAt atomic.Int64

	mu          sync.Mutex
	history     secure.History
	limiter     limiter
	offers      []*offer // oldest first
	association [lanes]uint64
	inUse       [lanes][]secure.KeyID
	offersMade  uint64
	retired     bool
	// run is the start of the client that has the tunnel, and address where it last connected from.
	run     uint64
	address netip.Addr
	// conflict is the last refusal of a displaced run.
	conflict   *Refusal
	conflictAt time.Duration
}

// refuseDisplaced turns away a run that had the tunnel before the one that is
// using it now. A client that restarts never returns to its old run, so there
// are two machines with one key, and they would take the tunnel in turns.
func (p *peer) refuseDisplaced(now time.Duration, run uint64) *Refusal {
	p.mu.Lock()
	defer p.mu.Unlock()
	present := p.association[LaneTunnel] != 0 && now-time.Duration(p.heardAt.Load()) < presenceTimeout
	if !present || run == p.run || !p.history.Confirmed(run) {
		return nil
	}
	p.conflictAt, p.conflict = now, refuse(RefusedKeyInUse,
		"another machine, at %v, is connected with the same key: give each its own file, from `sprouttunnel peer add NAME` on the relay", p.address)
	return p.conflict
}

// recentConflict returns the refusal of a second machine that is still trying, or nil.
func (p *peer) recentConflict(now time.Duration) error {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.conflict == nil || now-p.conflictAt >= conflictMemory {
		return nil
	}
	return p.conflict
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
	id, ok := p.ids.claim(p.number)
	if ok {
		p.offersMade++
		o.id, o.serial = id, p.offersMade
		p.offers = append(p.offers, o)
	}
	return ok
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
	p.dropOffers(func(o *offer) bool { return now >= o.made+handshakeLifetime })
}

func (p *peer) dropOffers(drop func(*offer) bool) {
	p.offers = slices.DeleteFunc(p.offers, func(o *offer) bool {
		if !drop(o) {
			return false
		}
		p.ids.release(o.id)
		return true
	})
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

// take closes a confirmed offer, and the earlier ones that it replaces: a datagram held back
// from an earlier handshake must not bring its keys back over later ones. It
// fails if the offer has expired since it was found.
func (p *peer) take(o *offer) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	i, lane := slices.Index(p.offers, o), o.hello.lane
	if i < 0 {
		return false
	}
	p.offers, p.inUse[lane] = slices.Delete(p.offers, i, i+1), append(p.inUse[lane], o.id)
	p.dropOffers(func(q *offer) bool { return q.serial < o.serial && !o.beside(q) })
	p.history.Confirm(o.stamp, !o.continues() || o.hello.features&featureMultipath == 0)
	return true
}

// connected notes the handshake whose keys the tunnel now uses.
func (p *peer) connected(o *offer) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.run, p.address = o.stamp.Run, o.from.Remote.Addr()
	p.addresses[o.hello.path].Store(new(p.address))
}

// connectedFrom takes no lock.
func (p *peer) connectedFrom(address netip.Addr) bool {
	for id := range p.addresses {
		if last := p.addresses[id].Load(); last != nil && *last == address {
			return true
		}
	}
	return false
}

// publish tells the Acceptor what the session now has.
func (p *peer) publish(now time.Duration, lane Lane, association uint64, paths []*path) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.dropExpired(now)
	p.association[lane] = association
	p.inUse[lane] = slices.DeleteFunc(p.inUse[lane], func(id secure.KeyID) bool {
		if slices.ContainsFunc(paths, func(q *path) bool { return q.keys.find(id) != nil }) {
			return false
		}
		p.ids.release(id)
		return true
	})
}

func (p *peer) retire() {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.dropOffers(func(*offer) bool { return true })
	for _, id := range slices.Concat(p.inUse[:]...) {
		p.ids.release(id)
	}
	p.retired, p.inUse = true, [lanes][]secure.KeyID{}
}
