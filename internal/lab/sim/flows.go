package sim

import (
	"cmp"
	"time"

	"sprouttunnel/internal/lab/measure"
	"sprouttunnel/internal/packet"
	"sprouttunnel/internal/tcp"
)

// A flow is both ends of one conversation between the laptop and the server.
type flow interface {
	deadline() time.Duration
	tick()
	// receive takes a packet that went the given way.
	receive(w way, packet []byte)
}

func (w *world) addLoad(l Load) {
	for _, dir := range l.Kind.ways() {
		meters := w.paths[dir].meters
		capacity := w.paths[dir].config.Trace.Mbps(w.window.From, w.window.To)
		switch l.Kind {
		case Call:
			w.addStream(l, dir, meters.Call, framing{mbps: cmp.Or(l.Mbps, min(0.5, capacity/10)), every: 20 * time.Millisecond})
		case Video, VideoDown, VideoUp:
			w.addStream(l, dir, meters.Call, framing{mbps: cmp.Or(l.Mbps, videoMbps), every: time.Second / 30, keyEvery: 60, keyWeight: 5})
		case FloodDown, FloodUp:
			w.addStream(l, dir, meters.Bulk, framing{mbps: cmp.Or(l.Mbps, 4*capacity), every: 2 * time.Millisecond})
		case WebRTCDown, WebRTCUp:
			w.addWebRTC(l, dir)
		case Chatter:
			w.addStream(l, dir, measure.NewMeter(w.window, 0), framing{mbps: chatterBytes * 8e-6, every: time.Second})
		case Browse, Site:
			w.addBrowser(l)
		default:
			for range max(1, l.Flows) {
				w.addTransfer(l, dir)
			}
		}
	}
}

// framing describes a stream: a frame at each interval, of which every
// keyEvery-th is keyWeight times as large as the rest.
type framing struct {
	mbps                float64
	every               time.Duration
	keyEvery, keyWeight int
}

const (
	// maxStreamPayload is the packet size of WebRTC and QUIC.
	maxStreamPayload = 1200
	minStreamPayload = 16
	videoMbps        = 2.5
	chatterBytes     = 40
)

func (f framing) frameBytes(frame int) int {
	bytes := f.mbps * 1e6 / 8 * f.every.Seconds()
	if f.keyEvery > 0 {
		bytes *= float64(f.keyEvery) / float64(f.keyEvery-1+f.keyWeight)
		if frame%f.keyEvery == 0 {
			bytes *= float64(f.keyWeight)
		}
	}
	return max(minStreamPayload, int(bytes))
}

// A stream sends UDP on a schedule, whatever the path does.
type stream struct {
	framing
	world *world
	load  Load
	id    int
	way   way
	meter *measure.Meter
	frame int
	next  time.Duration
	// newest is when the latest frame to have arrived was sent.
	newest time.Duration
}

func (w *world) addStream(l Load, dir way, meter *measure.Meter, f framing) {
	s := &stream{framing: f, world: w, load: l, id: len(w.flows) + 1, way: dir, meter: meter}
	s.next = l.Start + w.lateness()
	w.flows = append(w.flows, s)
}

func (s *stream) deadline() time.Duration { return s.next }

func (s *stream) tick() {
	w := s.world
	bytes := s.frameBytes(s.frame)
	packets := (bytes + maxStreamPayload - 1) / maxStreamPayload
	p := w.scratch[:udpHeader+bytes/packets]
	putHeaders(p, s.way, s.id, protoUDP, 0)
	be.PutUint64(p[udpHeader:], uint64(w.now))
	for range packets {
		s.meter.Sent(w.now)
		w.send(s.way, p)
	}
	s.frame++
	if s.next = s.load.Start + time.Duration(s.frame)*s.every + w.lateness(); s.next >= s.load.end() {
		s.next = never
	}
}

func (s *stream) receive(_ way, p []byte) {
	sent := time.Duration(be.Uint64(p[udpHeader:]))
	if s.newest = max(s.newest, sent); sent < s.newest {
		s.world.paths[s.way].reordered++
	}
	s.meter.Arrived(sent, s.world.now, len(p)-udpHeader)
}

const (
	// sendBuffer is the payload that Linux keeps in a deep queue under its default
	// limit of 4 MiB, as measured: a writer sleeps until a third of that is free.
	sendBuffer = 3_050_000
	pageBytes  = 500_000
	pagePause  = time.Second
)

// A transfer is one TCP connection: endless, or a page at a time.
type transfer struct {
	tcpCodec
	world    *world
	load     Load
	sender   *tcp.Sender
	receiver *tcp.Receiver
	meter    *measure.Meter
	ack      tcp.Ack

	writeAt, stopAt time.Duration
	pageStart       time.Duration
	pageEnd         int64
}

func (w *world) addTransfer(l Load, dir way) {
	path := &w.paths[dir]
	t := &transfer{world: w, load: l, meter: path.meters.Bulk, writeAt: l.Start, stopAt: l.end()}
	t.tcpCodec = tcpCodec{flow: len(w.flows) + 1, way: dir, mss: w.mss()}
	send, stats := w.send, &path.tcp
	if l.Kind == Web {
		t.meter = path.meters.Pages
	}
	if l.Kind == Cross || l.Kind == CrossUp {
		t.meter, t.mss, send, stats = path.meters.Cross, linkMTU-tcpHeader, w.sendOutside, &tcp.Stats{}
	}
	if l.background {
		t.meter, stats = path.meters.Cross, &tcp.Stats{}
		send = func(to way, p []byte) {
			p[1] |= bit(to == up, packet.LowerEffort<<2)
			w.send(to, p)
		}
	}
	config := tcp.Config{RTT: w.roundTrip(l.Start), Buffer: sendBuffer / t.mss, ECN: w.scenario.ECN}
	t.sender = tcp.NewSender(config, stats, func(s tcp.Segment) { send(dir, t.encodeSegment(w.scratch[:], s)) })
	t.receiver = tcp.NewReceiver(func(a *tcp.Ack) {
		send(dir.reverse(), t.encodeAck(w.scratch[:], a, low32(w.now.Milliseconds())))
	})
	w.flows = append(w.flows, t)
}

func (t *transfer) deadline() time.Duration {
	return min(t.writeAt, t.stopAt, t.sender.Deadline(), t.receiver.Deadline())
}

func (t *transfer) tick() {
	now := t.world.now
	if now >= t.stopAt {
		t.sender.Stop()
		t.writeAt, t.stopAt = never, never
	}
	if now >= t.writeAt {
		segments := int64(tcp.Unlimited)
		if t.load.Kind == Web {
			segments = int64((pageBytes + t.mss - 1) / t.mss)
			t.pageStart, t.pageEnd = now, t.pageEnd+segments
		}
		t.writeAt = never
		t.sender.Write(now, segments)
	}
	t.sender.Tick(now)
	t.receiver.Tick(now)
}

func (t *transfer) receive(w way, p []byte) {
	now, before := t.world.now, t.receiver.Delivered()
	if w != t.way {
		t.ack = t.decodeAck(p, before)
		t.sender.Receive(now, &t.ack)
		if t.load.Kind == Download || t.load.Kind == Upload {
			t.world.paths[t.way].meters.BulkRTT.Delay(now, t.sender.RTT())
		}
		return
	}
	t.receiver.Receive(now, t.decodeSegment(p, before))
	switch delivered := t.receiver.Delivered(); {
	case delivered == before:
	case t.load.Kind != Web:
		t.meter.Count(now, int(delivered-before)*t.mss)
	case delivered == t.pageEnd:
		t.meter.Arrived(t.pageStart, now, pageBytes)
		if now+pagePause < t.load.end() {
			t.writeAt = now + pagePause
		}
	}
}
