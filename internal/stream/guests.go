package stream

import (
	"errors"
	"net"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"time"
)

// The limits on guests: connections that have not yet carried an authentic datagram.
const (
	maxGuests = 512
	// maxGuestBytes holds the three handshakes, and the window of data that a client
	// sends under old keys to a relay that has restarted.
	maxGuestBytes = 64 << 10
	// maxGuestTime allows the five round trips of those handshakes on a very slow link.
	maxGuestTime = 10 * time.Second
)

// A guestList is a listener that applies the limits. It never turns a newcomer
// away, which would let idle connections lock clients out. It closes the oldest
// guest of the source that has the most.
type guestList struct {
	net.Listener
	dropped atomic.Uint64
	// nextHandshake is held by the guest whose TLS handshake is next.
	nextHandshake turn

	mu sync.Mutex
	// guests are oldest first.
	guests   []*guest
	bySource map[netip.Prefix]*source
}

func newGuestList(l net.Listener) *guestList {
	return &guestList{Listener: l, nextHandshake: newTurn(), bySource: map[netip.Prefix]*source{}}
}

// A source is an IPv4 address or an IPv6 /64 that has guests.
type source struct {
	prefix netip.Prefix
	guests int
	// inLine is held by its one guest that waits for nextHandshake.
	inLine turn
}

type guest struct {
	net.Conn
	list   *guestList
	source *source
	// unlisted is closed when it is admitted or closed.
	unlisted chan struct{}
	timer    *time.Timer
	received atomic.Int64
	admitted atomic.Bool
}

func addrPort(a net.Addr) netip.AddrPort {
	at, _ := netip.ParseAddrPort(a.String()) // It is TCP's.
	return netip.AddrPortFrom(at.Addr().Unmap(), at.Port())
}

func (l *guestList) Accept() (net.Conn, error) {
	conn, err := l.Listener.Accept()
	if err != nil {
		return nil, err
	}
	g := &guest{Conn: conn, list: l, unlisted: make(chan struct{})}
	if evicted := l.add(g); evicted != nil {
		evicted.drop()
	}
	return g, nil
}

func (l *guestList) add(g *guest) (evicted *guest) {
	l.mu.Lock()
	defer l.mu.Unlock()
	g.timer = time.AfterFunc(maxGuestTime, g.drop)
	l.guests = append(l.guests, g)
	l.count(g, addrPort(g.RemoteAddr()).Addr())
	if len(l.guests) <= maxGuests {
		return nil
	}
	return slices.MaxFunc(l.guests, func(a, b *guest) int { return a.source.guests - b.source.guests })
}

func (l *guestList) remove(g *guest) (wasListed bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	i := slices.Index(l.guests, g)
	if i >= 0 {
		g.timer.Stop()
		close(g.unlisted)
		l.guests = slices.Delete(l.guests, i, i+1)
		l.uncount(g)
	}
	return i >= 0
}

func (l *guestList) count(g *guest, from netip.Addr) {
	from = from.Unmap()
	prefix, _ := from.Prefix(min(from.BitLen(), 64)) // The length fits.
	if l.bySource[prefix] == nil {
		l.bySource[prefix] = &source{prefix: prefix, inLine: newTurn()}
	}
	g.source = l.bySource[prefix]
	g.source.guests++
}

func (l *guestList) uncount(g *guest) {
	if g.source.guests--; g.source.guests == 0 {
		delete(l.bySource, g.source.prefix)
	}
}

// comesFrom corrects the source of a guest that a web server has passed on.
func (g *guest) comesFrom(addr netip.Addr) {
	l := g.list
	l.mu.Lock()
	defer l.mu.Unlock()
	if slices.Contains(l.guests, g) {
		l.uncount(g)
		l.count(g, addr)
	}
}

// admit lifts the limits.
func (g *guest) admit() {
	g.admitted.Store(true)
	g.list.remove(g)
}

func (g *guest) drop() {
	if g.list.remove(g) {
		g.list.dropped.Add(1)
		_ = g.Conn.Close()
	}
}

var errTalkative = errors.New("too many bytes before an authentic datagram")

func (g *guest) Read(b []byte) (int, error) {
	if !g.admitted.Load() && g.received.Load() >= maxGuestBytes {
		g.drop()
		return 0, errTalkative
	}
	if !g.admitted.Load() {
		b = b[:min(int64(len(b)), maxGuestBytes-g.received.Load())]
	}
	n, err := g.Conn.Read(b)
	g.received.Add(int64(n))
	return n, err
}

func (g *guest) Close() error {
	g.list.remove(g)
	return g.Conn.Close()
}
