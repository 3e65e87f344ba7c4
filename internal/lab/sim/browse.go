package sim

import (
	"slices"
	"time"

	"sprouttunnel/internal/lab/sim/tcp"
	"sprouttunnel/internal/transport"
)

const (
	fetchBytes = 50_000
	fetchEvery = 500 * time.Millisecond
	// synTimeout is Linux's first retransmission of a SYN.
	synTimeout = time.Second
	flagSYN    = 0x02
)

// A browser fetches small objects, each on a new connection. The connections
// share the browser's flow number and differ in the server's port.
type browser struct {
	tcpCodec
	world   *world
	load    Load
	next    time.Duration
	started int
	fetches []*fetch
	ack     tcp.Ack
}

type fetch struct {
	port         uint16
	start, synAt time.Duration
	// sender is nil until the handshake has reached the server.
	sender   *tcp.Sender
	receiver *tcp.Receiver
}

func (w *world) addBrowser(l Load) {
	b := &browser{world: w, load: l, next: l.Start}
	b.tcpCodec = tcpCodec{flow: len(w.flows) + 1, way: down, mss: transport.MTU - tcpHeader}
	if w.scenario.Direct {
		b.mss = linkMTU - tcpHeader
	}
	w.flows = append(w.flows, b)
}

func (b *browser) deadline() time.Duration {
	at := b.next
	for _, f := range b.fetches {
		if at = min(at, f.synAt); f.sender != nil {
			at = min(at, f.sender.Deadline(), f.receiver.Deadline())
		}
	}
	return at
}

func (b *browser) tick() {
	now := b.world.now
	if now >= b.next {
		b.started++
		b.fetches = append(b.fetches, &fetch{port: low16(serverPort + b.started), start: now, synAt: now})
		if b.next += fetchEvery; b.next >= b.load.end() {
			b.next = never
		}
	}
	for _, f := range b.fetches {
		if f.sender != nil {
			f.sender.Tick(now)
			f.receiver.Tick(now)
		} else if now >= f.synAt {
			f.synAt = now + synTimeout
			b.sendBare(f, up, flagSYN)
		}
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
	putHeaders(p, w, b.flow, protoTCP, 0)
	putTCP(p[ipHeader:], 0, 0, flags, 0, 0)
	b.send(f, w, p)
}

func (b *browser) receive(w way, p []byte) {
	i := slices.IndexFunc(b.fetches, func(f *fetch) bool { return f.port == be.Uint16(portField(p, w)) })
	if i < 0 {
		return
	}
	f, now, segments := b.fetches[i], b.world.now, int64((fetchBytes+b.mss-1)/b.mss)
	switch syn := p[ipHeader+13]&flagSYN != 0; {
	case syn && w == up:
		b.sendBare(f, down, flagSYN)
	case syn:
		b.sendBare(f, up, 0)
	case f.sender == nil:
		b.accept(f)
		f.sender.Write(now, segments)
	case w == up:
		b.ack = b.decodeAck(p, 0)
		f.sender.Receive(now, &b.ack)
	default:
		if f.receiver.Receive(now, b.decodeSegment(p, 0)); f.receiver.Delivered() == segments {
			b.world.paths[down].meters.Fetches.Arrived(f.start, now, fetchBytes)
			b.fetches = slices.Delete(b.fetches, i, i+1)
		}
	}
}

func (b *browser) accept(f *fetch) {
	w := b.world
	config := tcp.Config{RTT: w.now - f.start, Buffer: sendBuffer / b.mss}
	f.synAt = never
	f.sender = tcp.NewSender(config, &w.paths[down].tcp, func(s tcp.Segment) { b.send(f, down, b.encodeSegment(w.scratch[:], s)) })
	f.receiver = tcp.NewReceiver(func(a *tcp.Ack) { b.send(f, up, b.encodeAck(w.scratch[:], a, low32(w.now.Milliseconds()))) })
}
