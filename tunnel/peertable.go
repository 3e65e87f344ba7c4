package tunnel

import (
	"fmt"

	"golang.org/x/sync/errgroup"

	"sprouttunnel/config"
	"sprouttunnel/internal/session"
)

// A peerTable is a relay's clients. It never changes: a reload swaps in another,
// so the loops read it without a lock.
type peerTable struct {
	peers    []*peer // in the configuration's order
	byNumber []*peer
	routes   routeTable
}

// at returns the peer with a number, or nil.
func (r *peerTable) at(number int) *peer {
	if number >= len(r.byNumber) {
		return nil
	}
	return r.byNumber[number]
}

func (r *peerTable) add(p *peer, c config.Peer) {
	r.peers = append(r.peers, p)
	for len(r.byNumber) <= p.number {
		r.byNumber = append(r.byNumber, nil)
	}
	r.byNumber[p.number] = p
	for _, prefix := range c.Addresses {
		r.routes.add(prefix, p)
	}
}

// A peerChange names the peers that a reload added and removed.
type peerChange struct{ added, removed []string }

// setPeers makes wanted the relay's clients. A client whose keys are unchanged
// keeps its session. After an error nothing has changed.
func (r *relay) setPeers(wanted []config.Peer) (change peerChange, err error) {
	old := r.peerTable.Load()
	leaving := map[config.PublicKey]*peer{}
	for _, p := range old.peers {
		leaving[p.currentConfig().PublicKey] = p
	}
	newcomers, err := r.admitNewcomers(wanted, old, leaving)
	if err != nil {
		return change, err
	}

	next := new(peerTable)
	for _, c := range wanted {
		p := newcomers[c.PublicKey]
		if p != nil {
			change.added = append(change.added, c.Name)
		} else {
			p = leaving[c.PublicKey]
			delete(leaving, c.PublicKey)
			r.update(p, c)
		}
		next.add(p, c)
	}
	r.peerTable.Store(next)
	for _, p := range old.peers {
		if c := p.currentConfig(); leaving[c.PublicKey] != nil {
			p.close()
			change.removed = append(change.removed, c.Name)
		}
	}
	return change, nil
}

// admitNewcomers is the only step of a reload that can fail, and so comes first.
// Each takes a Diffie-Hellman, so they share the processors.
func (r *relay) admitNewcomers(wanted []config.Peer, old *peerTable, known map[config.PublicKey]*peer) (map[config.PublicKey]*peer, error) {
	newcomers := map[config.PublicKey]*peer{}
	var g errgroup.Group
	g.SetLimit(len(r.loops))
	number := 0
	for _, c := range wanted {
		if known[c.PublicKey] != nil {
			continue
		}
		for old.at(number) != nil {
			number++
		}
		p := newPeer(nil, c, len(r.loops))
		p.number, newcomers[c.PublicKey] = number, p
		number++
		g.Go(func() error {
			if err := r.openSession(p, c); err != nil {
				return fmt.Errorf("peer %q: %w", c.Name, err)
			}
			return nil
		})
	}
	err := g.Wait()
	for _, p := range newcomers {
		if err != nil && p.session != nil {
			p.close()
		}
	}
	return newcomers, err
}

func (r *relay) openSession(p *peer, c config.Peer) error {
	s, err := r.acceptor.AddPeer(session.PeerConfig{PublicKey: c.PublicKey, PresharedKey: c.PresharedKey, Number: p.number, Sources: c.Addresses})
	if err == nil {
		p.session, p.setSources = s, s.SetSources
	}
	return err
}

// update applies a known client's new entry. A new pre-shared key ends the
// session that the old one opened.
func (r *relay) update(p *peer, c config.Peer) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if c.PresharedKey != p.config.PresharedKey {
		p.session.Close()
		// This key and number were accepted before. Should they fail now, the
		// closed session stays, and carries nothing.
		_ = r.openSession(p, c)
	}
	p.setSources(c.Addresses)
	p.config = c
}
