package session

import (
	"slices"
	"time"

	"sprouttunnel/internal/secure"
)

// The interval between handshakes, which the client chooses for both ends.
const (
	// DefaultRekeyInterval is WireGuard's Rekey-After-Time.
	DefaultRekeyInterval = 2 * time.Minute
	// MinRekeyInterval stays well inside the relay's limit on handshakes.
	MinRekeyInterval = 250 * time.Millisecond
	// MaxRekeyInterval bounds how long a relay keeps an absent client's keys.
	MaxRekeyInterval = time.Hour

	// rekeyGrace is how long keys outlive their interval while the next
	// handshake is tried: WireGuard's Reject-After-Time less Rekey-After-Time.
	rekeyGrace = time.Minute
)

// A key is the outcome of one handshake.
type key struct {
	*secure.Keys
	id      secure.KeyID // what this end calls it
	cipher  secure.Cipher
	expires time.Duration
	// installed is when this end began to seal with it.
	installed time.Duration
	serial    uint64 // its place among the session's keys
}

// keySlots is the keys that seal, those before them, and one more set for when
// handshakes follow each other faster than their confirmations.
const keySlots = 3

// A keyring holds the keys that still open datagrams. The newest also seals.
type keyring struct {
	keys  []*key // oldest first
	heard *key   // the newest that the other end is known to use
}

func (r *keyring) newest() *key {
	if len(r.keys) == 0 {
		return nil
	}
	return r.keys[len(r.keys)-1]
}

// sending returns the key to seal with, or nil if there is none.
func (r *keyring) sending() *key {
	if k := r.newest(); k != nil && !k.Exhausted() {
		return k
	}
	return nil
}

func (r *keyring) find(id secure.KeyID) *key {
	for _, k := range slices.Backward(r.keys) {
		if k.id == id {
			return k
		}
	}
	return nil
}

// add makes room by dropping the oldest key that the other end is not using.
func (r *keyring) add(k *key) {
	if len(r.keys) == keySlots {
		oldest := slices.IndexFunc(r.keys, func(k *key) bool { return k != r.heard })
		r.keys = slices.Delete(r.keys, oldest, oldest+1)
	}
	r.keys = append(r.keys, k)
}

func (r *keyring) heardUnder(k *key) {
	if k != r.heard && slices.Index(r.keys, k) > slices.Index(r.keys, r.heard) {
		r.heard = k
	}
}

// confirmed reports that the other end has used the newest key.
func (r *keyring) confirmed() bool { return r.heard == r.newest() }

func (r *keyring) nextExpiry() time.Duration {
	next := never
	for _, k := range r.keys {
		next = min(next, k.expires)
	}
	return next
}

// expire reports whether it dropped a key.
func (r *keyring) expire(now time.Duration) bool {
	if now < r.nextExpiry() {
		return false
	}
	r.keys = slices.DeleteFunc(r.keys, func(k *key) bool { return now >= k.expires })
	if !slices.Contains(r.keys, r.heard) {
		r.heard = nil
	}
	return true
}
