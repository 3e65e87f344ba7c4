package session

import (
	"bytes"
	"encoding/binary"
	"math/rand/v2"
	"net/netip"
	"slices"
	"time"

	"sprouttunnel/internal/secure"
)

const ms = time.Millisecond

// The timers that docs/internals/protocol.md and docs/reference/multipath.md promise.
const (
	pingInterval       = time.Second
	rebindAfter        = 7 * time.Second
	raceDelay          = 250 * ms
	slowestRetry       = 25 * time.Second
	slowestBackupRetry = 2 * time.Minute
	trialTime          = time.Second
	longestAvoidance   = 8 * time.Minute
)

func (w *world) replyTimeout() time.Duration { return 400*ms + 2*w.delay }

// suspend lets time pass in which the client does nothing, and then tells it so.
func (w *world) suspend(d time.Duration) {
	w.now += d
	w.client.Resume(w.now)
}

var (
	relayAddr  = netip.MustParseAddrPort("192.0.2.1:51900")
	otherRelay = netip.MustParseAddrPort("[2001:db8::1]:51900")
	homeAddr   = netip.MustParseAddrPort("198.51.100.2:40000")
	awayAddr   = netip.MustParseAddrPort("203.0.113.9:41000")
	thirdAddr  = netip.MustParseAddrPort("203.0.113.66:666")
	streamAddr = netip.MustParseAddrPort("198.51.100.2:50000") // the client's end of a TCP connection
	innerAddr  = netip.MustParseAddr("10.9.0.2")

	clientKey = [32]byte{1: 1}
	relayKey  = [32]byte{1: 2}
)

// failer is what testing.T, testing.B and rapid.T share.
type failer interface {
	Helper()
	Fatalf(format string, args ...any)
}

// A flight is a datagram on its way.
type flight struct {
	at       time.Duration
	from, to netip.AddrPort
	up       bool
	path     PathID
	bytes    []byte
}

func (f flight) kind() secure.Type { return secure.Type(f.bytes[0]) }

// A host is one running relay.
type host struct {
	*Relay
	acceptor *Acceptor
}

func endOf(s Session) *end {
	if c, ok := s.(*Client); ok {
		return &c.end
	}
	return &s.(*Relay).end
}

// An inbox is the numbered packets that one end has delivered.
type inbox struct {
	got      map[uint32]bool
	last     time.Duration
	worstGap time.Duration
}

// A world steps a client and its relays over a network in virtual time.
type world struct {
	t      failer
	now    time.Duration
	random *rand.ChaCha8

	config ClientConfig
	peer   PeerConfig
	client *Client
	addr   netip.AddrPort // the client's; datagrams to any other are lost
	// spares are the client's addresses on the paths after the first.
	spares [MaxPaths - 1]netip.AddrPort
	relays map[netip.AddrPort]*host

	delay time.Duration
	// network decides a datagram's fate. It may change it, or return false to lose it.
	network func(f *flight) bool
	flights []flight
	sent    []flight // everything, if record is set
	record  bool
	events  []Event

	packets    uint32 // sent each way
	up, down   inbox
	linkBytes  int
	relayWakes int
	buf        []byte
}

func newWorld(t failer, options ...func(*world)) *world {
	w := &world{
		t: t, now: time.Hour, random: rand.NewChaCha8([32]byte{}), addr: homeAddr, delay: 20 * ms, record: true,
		relays: map[netip.AddrPort]*host{}, buf: make([]byte, MaxDatagram),
		up: inbox{got: map[uint32]bool{}}, down: inbox{got: map[uint32]bool{}},
	}
	w.config = ClientConfig{PrivateKey: clientKey, RelayKey: secure.NewIdentity(relayKey).Public(), Endpoints: []netip.AddrPort{relayAddr}, Random: w.random}
	w.peer = PeerConfig{PublicKey: secure.NewIdentity(clientKey).Public(), Number: 7, Sources: []netip.Prefix{netip.PrefixFrom(innerAddr, 32)}}
	for _, option := range options {
		option(w)
	}
	w.startRelay(relayAddr)
	w.startClient()
	return w
}

// connected returns a world in which a call has run for a second.
func connected(t failer, options ...func(*world)) *world {
	t.Helper()
	w := newWorld(t, options...)
	w.run(5 * w.delay)
	w.call(time.Second)
	if w.client.stats.State != Connected || w.relay().stats.State != Connected {
		t.Fatalf("the client is %v and the relay %v", w.client.stats.State, w.relay().stats.State)
	}
	w.events, w.up.worstGap, w.down.worstGap = nil, 0, 0
	return w
}

func (w *world) must(err error) {
	if err != nil {
		w.t.Fatalf("%v", err)
	}
}

func (w *world) startRelay(at netip.AddrPort) {
	a := NewAcceptor(AcceptorConfig{PrivateKey: relayKey, Random: w.random})
	s, err := a.AddPeer(w.peer)
	w.must(err)
	w.relays[at] = &host{Relay: s, acceptor: a}
}

func (w *world) startClient() {
	var err error
	w.client, err = NewClient(w.config, w.now)
	w.must(err)
}

func (w *world) relay() *host { return w.relays[relayAddr] }

func (w *world) send(f flight) {
	f.at, f.bytes = w.now+w.delay, bytes.Clone(f.bytes)
	w.linkBytes += len(f.bytes) + 40 + 8
	if w.record {
		w.sent = append(w.sent, f)
	}
	if w.network == nil || w.network(&f) {
		w.launch(f)
	}
}

func (w *world) launch(f flight) {
	i := len(w.flights)
	for i > 0 && w.flights[i-1].at > f.at {
		i--
	}
	w.flights = slices.Insert(w.flights, i, f)
}

// arrive hands a datagram to its destination, as the daemon would.
func (w *world) arrive(f flight) {
	datagram, from := bytes.Clone(f.bytes), AddrPair{Remote: f.from, Stream: f.from == streamAddr || f.from == StreamEndpoint}
	if !f.up {
		if f.to == w.addr || slices.Contains(w.spares[:], f.to) {
			w.client.Receive(w.now, datagram, from, func(p []byte) { w.delivered(&w.down, p) })
		}
		return
	}
	h := w.relays[f.to]
	if h == nil {
		return
	}
	if number, ok := h.acceptor.Route(datagram); ok {
		if number == w.peer.Number {
			h.Receive(w.now, datagram, from, func(p []byte) { w.delivered(&w.up, p) })
		}
	} else if initiation := h.acceptor.Screen(w.now, datagram, from); initiation != nil {
		if response, _ := h.acceptor.Answer(w.now, initiation); response != nil {
			w.send(flight{from: f.to, to: initiation.From.Remote, path: f.path, bytes: response})
		}
	}
}

// drain polls one end dry and returns its deadline.
func (w *world) drain(s Session, from netip.AddrPort) time.Duration {
	for count := 0; ; count++ {
		n, to := s.Poll(w.now, w.buf)
		if n == 0 {
			break
		}
		if count > 10000 {
			w.t.Fatalf("Poll never returns 0")
		}
		f := flight{from: from, to: to.Remote, up: s == w.client, path: to.Path, bytes: w.buf[:n]}
		if f.up && f.path > 0 {
			f.from = w.spares[f.path-1]
		}
		w.send(f)
	}
	for e, ok := s.NextEvent(); ok; e, ok = s.NextEvent() {
		if s == w.client {
			w.events = append(w.events, e)
		}
	}
	deadline := s.Deadline()
	if deadline <= w.now {
		w.t.Fatalf("the deadline %v is not after %v, so the owner would spin (client: %v)", deadline, w.now, s == w.client)
	}
	return deadline
}

func (w *world) run(d time.Duration) {
	for end := w.now + d; ; {
		next, relayNext := w.drain(w.client, w.addr), never
		for _, at := range []netip.AddrPort{relayAddr, otherRelay} {
			if h := w.relays[at]; h != nil {
				relayNext = min(relayNext, w.drain(h.Relay, at))
			}
		}
		next = min(next, relayNext)
		if len(w.flights) > 0 {
			next = min(next, max(w.flights[0].at, w.now))
		}
		if next > end {
			w.now = end
			return
		}
		if w.now = next; next == relayNext {
			w.relayWakes++
		}
		if len(w.flights) > 0 && w.flights[0].at <= w.now {
			f := w.flights[0]
			w.flights = w.flights[1:]
			w.arrive(f)
		}
	}
}

// call sends a small packet each way every 20 ms.
func (w *world) call(d time.Duration) {
	for end := w.now + d; w.now < end; w.run(20 * ms) {
		w.packets++
		w.client.Enqueue(w.now, numbered(innerAddr, w.packets))
		for _, h := range w.relays {
			h.Enqueue(w.now, numbered(innerAddr, w.packets))
		}
	}
}

// numbered returns a UDP packet whose size and contents follow from its number.
func numbered(source netip.Addr, number uint32) []byte {
	p := bytes.Repeat([]byte{byte(number)}, 120+int(number%64))
	clear(p[:48])
	if source.Is4() {
		p[0], p[9] = 0x45, 17
		binary.BigEndian.PutUint16(p[2:], uint16(len(p)))
		copy(p[12:], source.AsSlice())
	} else {
		p[0], p[6] = 0x60, 17
		binary.BigEndian.PutUint16(p[4:], uint16(len(p)-40))
		copy(p[8:], source.AsSlice())
	}
	binary.BigEndian.PutUint32(p[48:], number)
	return p
}

func (w *world) delivered(in *inbox, p []byte) {
	if p[0]>>4 == 4 && p[9] == 6 {
		return // A transfer's segments have no numbers.
	}
	number := binary.BigEndian.Uint32(p[48:])
	if p[0]>>4 == 4 && !bytes.Equal(p, numbered(innerAddr, number)) {
		w.t.Fatalf("packet %d was altered", number)
	}
	if in.got[number] {
		w.t.Fatalf("packet %d was delivered twice", number)
	}
	if in.last != 0 {
		in.worstGap = max(in.worstGap, w.now-in.last)
	}
	in.got[number], in.last = true, w.now
}

// requireStall fails if the call has paused for longer than limit, or is paused.
func (w *world) requireStall(limit time.Duration) {
	w.t.Helper()
	for name, in := range map[string]inbox{"up": w.up, "down": w.down} {
		if gap := max(in.worstGap, w.now-in.last); gap > limit {
			w.t.Fatalf("%s stalled for %v, want at most %v", name, gap, limit)
		}
	}
}

func (w *world) requireAllDelivered() {
	w.t.Helper()
	w.run(time.Second + 4*w.delay)
	if up, down := len(w.up.got), len(w.down.got); up != int(w.packets) || down != int(w.packets) {
		w.t.Fatalf("of %d packets each way, %d arrived up and %d down", w.packets, up, down)
	}
}

func (w *world) requireEvents(want ...EventKind) {
	w.t.Helper()
	var got []EventKind
	for _, e := range w.events {
		got = append(got, e.Kind)
	}
	if !slices.Equal(got, want) {
		w.t.Fatalf("the client's events are %v, want %v", got, want)
	}
}

// requireAssociations checks how many transports each end has started.
func (w *world) requireAssociations(client, relay uint64) {
	w.t.Helper()
	if c, r := w.client.stats.Associations, w.relay().stats.Associations; c != client || r != relay {
		w.t.Fatalf("the client has had %d associations and the relay %d, want %d and %d", c, r, client, relay)
	}
}

// captured returns what has been sent of one type in one direction.
func (w *world) captured(kind secure.Type, up bool) []flight {
	return slices.DeleteFunc(slices.Clone(w.sent), func(f flight) bool { return f.kind() != kind || f.up != up })
}

func loseAll(*flight) bool { return false }
