package session

import (
	"net/netip"
	"slices"
	"time"

	"sprouttunnel/internal/packet"
	"sprouttunnel/internal/secure"
	"sprouttunnel/internal/transport"
)

const (
	// maxHeld bounds the packets that wait for an absent client at 23 KiB.
	maxHeld = 16
	// holdTime is how long they stay worth delivering: by then their senders
	// have tried again.
	holdTime = 3 * time.Second
)

// A Relay is the relay's Session with one client, from Acceptor.AddPeer. It is
// the tunnel's lane, and drives the others so that its owner need not know of them.
type Relay struct {
	relayLane
	acceptor *Acceptor
	// lanes are the tunnel's, and those others that the client has used.
	lanes []*relayLane
	held  []heldPacket

	sources []netip.Prefix
	// filter passes packets from sources on to deliver. It is made once, as a
	// closure for each datagram would allocate.
	filter, deliver func(packet []byte)
}

type heldPacket struct {
	since  time.Duration
	packet []byte
}

func newRelay(a *Acceptor, p *peer, sources []netip.Prefix) *Relay {
	r := &Relay{acceptor: a, sources: slices.Clone(sources)}
	r.random, r.peer, r.laneRole = a.random, p, transport.AnswersLane
	r.lanes = []*relayLane{&r.relayLane}
	r.filter = func(packet []byte) {
		if r.allows(packet) {
			r.deliver(packet)
		} else {
			r.stats.Drops.Spoofed++
		}
	}
	return r
}

// SetSources replaces the inner source addresses that the client may use.
func (r *Relay) SetSources(sources []netip.Prefix) { r.sources = slices.Clone(sources) }

func (r *Relay) allows(inner []byte) bool {
	source, _ := packet.Addresses(inner)
	for _, p := range r.sources {
		if p.Contains(source) {
			return true
		}
	}
	return false
}

// Enqueue implements Session.
func (r *Relay) Enqueue(now time.Duration, packet []byte) {
	r.expireLanes(now)
	switch {
	case r.closed:
		r.stats.Drops.NoSession++
	case r.tunnel == nil:
		r.hold(now, packet)
	default:
		r.tunnel.Enqueue(now, packet)
	}
}

// hold keeps the latest few packets for a client that may be about to connect.
func (r *Relay) hold(now time.Duration, packet []byte) {
	var reused []byte
	if len(r.held) == maxHeld {
		reused = r.held[0].packet[:0]
		r.held = slices.Delete(r.held, 0, 1)
		r.stats.Drops.NoSession++
	}
	r.held = append(r.held, heldPacket{since: now, packet: append(reused, packet...)})
}

func (r *Relay) releaseHeld(now time.Duration) {
	for _, h := range r.held {
		if now-h.since <= holdTime {
			r.tunnel.Enqueue(now, h.packet)
		} else {
			r.stats.Drops.NoSession++
		}
	}
	r.held = nil
}

// Poll implements Session.
func (r *Relay) Poll(now time.Duration, buf []byte) (int, Destination) {
	r.expireLanes(now)
	for _, l := range r.lanes {
		for _, p := range l.relayPaths {
			if n, to := p.poll(now, buf[:MaxDatagram]); n > 0 {
				return p.sent(&r.stats, n, to)
			}
		}
	}
	return 0, Destination{}
}

// Receive implements Session.
func (r *Relay) Receive(arrived time.Duration, datagram []byte, from AddrPair, deliver func(packet []byte)) bool {
	if r.closed {
		return false
	}
	r.expireLanes(arrived)
	ecn, from := from.ECN, from.unmapped()
	kind, id := secure.Peek(datagram)
	if len(datagram) > MaxDatagram || !kind.Sealed() {
		r.stats.Drops.Malformed++
		return false
	}
	l, p, key, offer := r.findKey(arrived, id)
	plaintext, newest, ok := r.stats.Drops.open(key, datagram)
	if !ok {
		return false
	}
	if offer != nil {
		if l, p = r.confirm(arrived, offer, from); p == nil {
			r.stats.Drops.NoSession++
			return false
		}
	}
	if !p.admit(arrived, key, datagram) {
		r.stats.Drops.Replayed++
		return false
	}
	r.deliver, newest = deliver, newest && key == p.keys.newest()
	p.received(&r.stats, arrived, len(datagram), from)
	if kind == secure.TypeCallLane {
		if newest && from.Remote.Addr() == p.addrs.Remote.Addr() {
			p.callRemote = from.Remote
		}
		p.receiveCallLane(arrived, plaintext, ecn, r.filter)
		return true
	}
	if l.heardClient(arrived, p, from, len(datagram), newest); kind == secure.TypeControl {
		l.receiveControl(arrived, p, plaintext, from)
	} else if !l.receiveData(arrived, &p.path, plaintext, r.filter, &r.stats.Drops) {
		l.endAssociation(arrived)
	}
	return true
}

// findKey returns the key with that id, if any, and the lane and path, or the offer, that has it.
func (r *Relay) findKey(now time.Duration, id secure.KeyID) (*relayLane, *relayPath, *key, *offer) {
	for _, l := range r.lanes {
		for _, p := range l.relayPaths {
			if key := p.keys.find(id); key != nil {
				return l, p, key, nil
			}
		}
	}
	if o := r.peer.findOffer(now, id); o != nil {
		return nil, nil, o.key, o
	}
	return nil, nil, nil, nil
}

// confirm returns an offer's lane, and the path that has taken its keys or nil.
func (r *Relay) confirm(now time.Duration, o *offer, from AddrPair) (*relayLane, *relayPath) {
	l := r.laneFor(o.hello.lane)
	p := l.confirm(now, o, from, r.acceptor.budget)
	if p != nil && o.hello.lane == LaneTunnel {
		r.peer.connected(o)
		r.releaseHeld(now)
	}
	return l, p
}

// laneFor makes a lane when first asked.
func (r *Relay) laneFor(lane Lane) *relayLane {
	for _, l := range r.lanes {
		if l.lane == lane {
			return l
		}
	}
	if r.service == nil {
		r.service = r.acceptor.newService()
	}
	l := &relayLane{end: end{random: r.random, lane: lane, service: r.service}, peer: r.peer}
	r.lanes = append(r.lanes, l)
	return l
}

func (r *Relay) expireLanes(now time.Duration) {
	for _, l := range r.lanes {
		l.expireKeys(now)
	}
}

// Deadline implements Session.
func (r *Relay) Deadline() time.Duration {
	deadline := never
	for _, l := range r.lanes {
		for _, p := range l.paths {
			deadline = min(deadline, p.sealedDeadline())
		}
	}
	return deadline
}

// Stats implements Session.
func (r *Relay) Stats(now time.Duration) Stats {
	stats := r.snapshot(now)
	for _, p := range r.paths {
		if !p.hasKeys() {
			stats.Paths[p.id].State = PathAbsent
		}
	}
	stats.Refused = r.peer.recentConflict(now)
	return stats
}

// Close implements Session. It also removes the peer from its Acceptor, so that
// the key and the number can be added again.
func (r *Relay) Close() {
	if r.closed {
		return
	}
	for _, l := range r.lanes {
		l.closeTransport()
	}
	r.closed, r.lanes, r.stats.State = true, nil, Disconnected
	r.acceptor.remove(r.peer)
}
