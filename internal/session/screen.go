package session

import (
	"bytes"
	"time"

	"sprouttunnel/internal/secure"
)

// maxScreenTries bounds the stamp keys that Screen tries, and so its cost on the
// data path. Few buckets have more clients on a relay with a thousand.
const maxScreenTries = 8

// An Initiation is a handshake's first datagram, on its way to an answer.
type Initiation struct {
	// From is where it came from, and where the answer goes.
	From AddrPair
	// Number is the client's, from its PeerConfig, once that is identified.
	Number int

	peer     *peer
	stamp    secure.Stamp
	datagram []byte
}

// Identified reports that the initiation is fresh and from a known client
// within its rate. Any other must go through Acceptor.Identify.
func (in *Initiation) Identified() bool { return in.peer != nil }

// Screen returns nil for a datagram that deserves no answer. It is cheap enough
// for the data path: it tries a few stamp keys, locks only the client whose key
// fits, and allocates only what it returns.
//
// In a crowded bucket it tries the clients that last connected from the same
// address, so that a rekey does not wait behind strangers, and leaves the rest
// to Identify.
func (a *Acceptor) Screen(now time.Duration, datagram []byte, from AddrPair) *Initiation {
	bucket, ok := a.identity.BucketOf(datagram)
	if !ok {
		a.stats.malformed.Add(1)
		return nil
	}
	from = from.unmapped()
	peers := a.bucket(bucket)
	if len(peers) <= maxScreenTries {
		return a.search(now, datagram, from, peers)
	}
	tries := 0
	for _, p := range peers {
		if !p.connectedFrom(from.Remote.Addr()) {
			continue
		}
		if stamp, ok := p.pairing.ReadStamp(datagram); ok {
			return a.admit(now, datagram, from, p, stamp)
		}
		if tries++; tries == maxScreenTries {
			break
		}
	}
	return &Initiation{From: from, datagram: bytes.Clone(datagram)}
}

// Identify finishes what Screen began, at a cost that grows with the number of
// clients. It returns an identified initiation, or nil.
func (a *Acceptor) Identify(now time.Duration, in *Initiation) *Initiation {
	bucket, _ := a.identity.BucketOf(in.datagram)
	return a.search(now, in.datagram, in.From, a.bucket(bucket))
}

func (a *Acceptor) search(now time.Duration, datagram []byte, from AddrPair, peers []*peer) *Initiation {
	for _, p := range peers {
		if stamp, ok := p.pairing.ReadStamp(datagram); ok {
			return a.admit(now, datagram, from, p, stamp)
		}
	}
	a.stats.strangers.Add(1)
	return nil
}

func (a *Acceptor) admit(now time.Duration, datagram []byte, from AddrPair, p *peer, stamp secure.Stamp) *Initiation {
	p.mu.Lock()
	defer p.mu.Unlock()
	switch freshness := p.history.Admit(stamp, datagram); {
	case freshness == secure.Replayed:
		a.stats.replayed.Add(1)
	case !p.limiter.allow(now, freshness):
		a.stats.limited.Add(1)
	default:
		a.stats.admitted.Add(1)
		return &Initiation{From: from, Number: p.number, peer: p, stamp: stamp, datagram: bytes.Clone(datagram)}
	}
	return nil
}
