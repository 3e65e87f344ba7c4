package sim

import (
	"slices"
	"time"

	"sprouttunnel/internal/tcp"
)

const (
	fetchBytes = 50_000
	fetchEvery = 500 * time.Millisecond
	// A site is siteParts objects, each on a connection of its own.
	siteParts = 20
	// requestSegment is the size of the segments that the laptop sends.
	requestSegment = 900
	// synTimeout is Linux's first retransmission of a SYN.
	synTimeout = time.Second
	flagSYN    = 0x02
)

// The bytes of each turn of a fetch. The laptop has the first turn, and a site's starts with TLS.
var browseTurns, siteTurns = []int{0, fetchBytes}, []int{1800, 4000, 600, 75_000}

// A browser fetches objects, each on a new connection. A connection is two of
// the TCP model's, one for each way. All share the browser's flow number, and
// differ in the server's port.
type browser struct {
	world   *world
	load    Load
	id      int
	turns   []int
	next    time.Duration
	started int
	fetches []*fetch
	ack     tcp.Ack
}

type fetch struct {
	port         uint16
	start, synAt time.Duration
	// The halves have no sender until the handshake has reached the server.
	halves [2]half
	turn   int
}

// A half carries a fetch's data in one direction.
type half struct {
	tcpCodec
	sender   *tcp.Sender
	receiver *tcp.Receiver
	written  int64
}

func (w *world) addBrowser(l Load) {
	b := &browser{world: w, load: l, id: len(w.flows) + 1, turns: browseTurns, next: l.Start}
	if l.Kind == Site {
		b.turns = siteTurns
	}
	w.flows = append(w.flows, b)
}

func (b *browser) deadline() time.Duration {
	at := b.next
	for _, f := range b.fetches {
		at = min(at, f.synAt)
		for i := range f.halves {
			if h := &f.halves[i]; h.sender != nil {
				at = min(at, h.sender.Deadline(), h.receiver.Deadline())
			}
		}
	}
	return at
}

func (b *browser) tick() {
	now := b.world.now
	switch {
	case now < b.next:
	case b.load.Kind == Site:
		b.open(siteParts)
		b.schedule(never)
	default:
		b.open(1)
		b.schedule(b.next + fetchEvery)
	}
	for _, f := range b.fetches {
		if now >= f.synAt {
			f.synAt = now + synTimeout
			b.sendBare(f, up, flagSYN)
		}
		for _, h := range f.halves {
			if h.sender != nil {
				h.sender.Tick(now)
				h.receiver.Tick(now)
			}
		}
	}
}

func (b *browser) schedule(at time.Duration) {
	if b.next = at; at >= b.load.end() {
		b.next = never
	}
}

func (b *browser) open(connections int) {
	for range connections {
		b.started++
		b.fetches = append(b.fetches, &fetch{port: low16(serverPort + b.started), start: b.world.now, synAt: b.world.now})
	}
}

// portField is where a packet that goes the given way holds the server's port.
func portField(p []byte, w way) []byte { return p[ipHeader+2*int(w):] }

func (b *browser) send(f *fetch, w way, p []byte) {
	be.PutUint16(portField(p, w), f.port)
	b.world.send(w, p)
}

func (b *browser) sendBare(f *fetch, w way, flags byte) {
	p := b.world.scratch[:tcpHeader]
	putHeaders(p, w, b.id, protoTCP, 0)
	putTCP(p[ipHeader:], 0, 0, flags, 0, 0)
	b.send(f, w, p)
}

func (b *browser) receive(w way, p []byte) {
	i := slices.IndexFunc(b.fetches, func(f *fetch) bool { return f.port == be.Uint16(portField(p, w)) })
	if i < 0 {
		return
	}
	f, now := b.fetches[i], b.world.now
	switch syn := p[ipHeader+13]&flagSYN != 0; {
	case syn && w == up:
		b.sendBare(f, down, flagSYN)
	case syn && f.halves[w].sender == nil && b.turns[0] > 0:
		b.establish(f)
	case syn:
		b.sendBare(f, up, 0)
	case f.halves[w].sender == nil:
		b.establish(f)
	case len(p) == int(p[ipHeader+12]>>4)*4+ipHeader:
		h := &f.halves[w.reverse()]
		b.ack = h.decodeAck(p, 0)
		h.sender.Receive(now, &b.ack)
	default:
		h := &f.halves[w]
		if h.receiver.Receive(now, h.decodeSegment(p, 0)); w == speaker(f.turn) && h.receiver.Delivered() == h.written {
			f.turn++
			b.speak(f)
		}
	}
}

func speaker(turn int) way { return up - way(turn%2) }

func (b *browser) establish(f *fetch) {
	w := b.world
	f.synAt = never
	for dir := down; dir <= up; dir++ {
		h := &f.halves[dir]
		h.tcpCodec = tcpCodec{flow: b.id, way: dir, mss: w.mss()}
		if dir == up {
			h.mss = requestSegment
		}
		config := tcp.Config{RTT: w.now - f.start, Buffer: sendBuffer / h.mss}
		h.sender = tcp.NewSender(config, &w.paths[dir].tcp, func(s tcp.Segment) { b.send(f, dir, h.encodeSegment(w.scratch[:], s)) })
		h.receiver = tcp.NewReceiver(func(a *tcp.Ack) {
			b.send(f, dir.reverse(), h.encodeAck(w.scratch[:], a, low32(w.now.Milliseconds())))
		})
	}
	if b.turns[0] == 0 {
		f.turn++
	}
	b.speak(f)
}

// speak starts a fetch's present turn, or ends the fetch after its last.
func (b *browser) speak(f *fetch) {
	now, meters := b.world.now, b.world.paths[down].meters
	if f.turn < len(b.turns) {
		h := &f.halves[speaker(f.turn)]
		segments := int64((b.turns[f.turn] + h.mss - 1) / h.mss)
		h.written += segments
		h.sender.Write(now, segments)
		return
	}
	b.fetches = slices.DeleteFunc(b.fetches, func(other *fetch) bool { return other == f })
	if b.load.Kind != Site {
		meters.Fetches.Arrived(f.start, now, fetchBytes)
	} else if len(b.fetches) == 0 {
		meters.Sites.Delay(now, now-f.start)
		b.schedule(now + pagePause)
	}
}
