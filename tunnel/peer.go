package tunnel

import (
	"net/netip"
	"sync"
	"time"

	"sprouttunnel/config"
	"sprouttunnel/internal/session"
)

// deliveryMemory is far longer than a packet waits in a TUN queue, or a loop's batch for the host.
const deliveryMemory = time.Second

// A peer is a session, and what the loops need in order to share it.
//
// The kernel picks the loop: it sends all of a client's datagrams to one
// socket, and a flow's packets to the TUN queue that last wrote that flow. So
// one loop normally does all of a peer's work and the lock is free. When a
// packet does reach another loop, taking the lock is cheaper than waking the first.
type peer struct {
	mu      sync.Mutex
	session session.Session
	// setSources is that of a relay's session.
	setSources func([]netip.Prefix)
	// config is replaced on reload, and never changed in place.
	config config.Peer
	// servedBy is the loop that keeps the session's deadline.
	servedBy *loop
	// deliveredBy last gave the host a packet of the peer's, at deliveredAt and by way
	// of queue. Another loop did so shortly before sharedUntil.
	deliveredBy              *loop
	queue                    int
	deliveredAt, sharedUntil time.Duration

	// timers[i] belongs to loop i alone.
	timers []timer
	// number is what a relay's Acceptor calls the peer.
	number int
	// logLimit belongs to the goroutine that logs events.
	logLimit logLimit
}

func newPeer(s session.Session, c config.Peer, loops int) *peer {
	p := &peer{session: s, config: c, timers: make([]timer, loops)}
	for i := range p.timers {
		p.timers[i].peer = p
	}
	return p
}

// queueFor returns the TUN queue by which l should deliver. It changes only after a
// pause: the replies follow it, and two loops that read one flow would reorder it.
func (p *peer) queueFor(l *loop) int {
	if p.deliveredBy == nil || l.now-p.deliveredAt > deliveryMemory {
		return l.index
	}
	return p.queue
}

// sharesDelivery notes that l has packets for the host, and reports whether other
// loops have lately had some too, as when bonded paths reach different sockets.
func (p *peer) sharesDelivery(l *loop) bool {
	if p.deliveredBy != l && p.deliveredBy != nil {
		p.sharedUntil = l.now + deliveryMemory
	}
	p.deliveredBy, p.queue, p.deliveredAt = l, l.queue, l.now
	return l.now < p.sharedUntil
}

func (p *peer) currentConfig() config.Peer {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.config
}

func (p *peer) close() {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.session.Close()
}
