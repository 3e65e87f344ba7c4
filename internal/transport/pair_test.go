package transport

import (
	"bytes"
	"encoding/binary"
	"testing"
	"time"

	"sprouttunnel/internal/congestion"
	"sprouttunnel/internal/lab/link"
	"sprouttunnel/internal/lab/trace"
)

type failer interface {
	Helper()
	Fatalf(string, ...any)
}

// An end is a Path, the link that it sends on, and what it has been delivered.
type end struct {
	*Path
	config link.Config
	link   *link.Link
	// clock is how far this end's clock is ahead of the test's.
	clock     time.Duration
	sent      [][]byte
	got       map[uint32]bool
	datagrams int
}

// A pair steps two ends in virtual time.
type pair struct {
	t    failer
	now  time.Duration
	a, b *end
}

func steady(mbps float64) link.Config {
	return link.Config{Trace: trace.Constant(mbps), Delay: 20 * time.Millisecond}
}

func newPair(t failer, controller string, forth, back link.Config) *pair {
	t.Helper()
	build := func(config link.Config, clock time.Duration) *end {
		c, err := New(Config{Settings: congestion.Settings{Controller: controller}}, clock)
		if err != nil {
			t.Fatalf("%v", err)
		}
		e := &end{Path: c.AddPath(clock, countedOverhead), clock: clock, got: map[uint32]bool{}}
		e.relink(t, config)
		return e
	}
	// One clock is about to wrap its timestamps.
	return &pair{t: t, a: build(forth, 66*time.Second), b: build(back, 1000*time.Hour)}
}

// relink replaces the link, losing what is on it.
func (e *end) relink(t failer, config link.Config) {
	var err error
	if e.link, err = link.New(config); err != nil {
		t.Fatalf("%v", err)
	}
	e.config = config
}

func ipPacket(flow uint16, id uint32, size int) []byte {
	p := bytes.Repeat([]byte{byte(id)}, size)
	copy(p, []byte{0x45, 9: 17, 27: 0})
	binary.BigEndian.PutUint16(p[2:], uint16(size))
	binary.BigEndian.PutUint16(p[20:], flow)
	binary.BigEndian.PutUint32(p[24:], id)
	return p
}

func (p *pair) send(from *end, flow uint16, size int) (id uint32) {
	id = uint32(len(from.sent))
	from.sent = append(from.sent, ipPacket(flow, id, size))
	from.conn.Enqueue(p.now+from.clock, from.sent[id])
	return id
}

// run steps for d, failing if a packet arrives twice or altered.
func (p *pair) run(d time.Duration) {
	buf := make([]byte, congestion.PacketBytes)
	for until := p.now + d; ; {
		next := until
		for _, dir := range [][2]*end{{p.a, p.b}, {p.b, p.a}} {
			from, to := dir[0], dir[1]
			from.link.Advance(p.now, func(d link.Packet) {
				err := to.Receive(d.Arrived+to.clock, d.Data[countedOverhead:], func(packet []byte) {
					id := binary.BigEndian.Uint32(packet[24:])
					if to.got[id] || !bytes.Equal(packet, from.sent[id]) {
						p.t.Fatalf("packet %d arrived twice or altered", id)
					}
					to.got[id] = true
				})
				if err != nil {
					p.t.Fatalf("%v", err)
				}
			})
		}
		for _, e := range []*end{p.a, p.b} {
			for n := e.Poll(p.now+e.clock, buf[countedOverhead:]); n > 0; n = e.Poll(p.now+e.clock, buf[countedOverhead:]) {
				e.link.Send(p.now, buf[:countedOverhead+n])
				e.datagrams++
			}
			if e.Deadline() <= p.now+e.clock {
				p.t.Fatalf("the deadline has passed, yet Poll has nothing")
			}
			next = min(next, e.Deadline()-e.clock, e.link.Deadline())
		}
		if p.now == until {
			return
		}
		p.now = max(next, p.now+1)
	}
}

// stream sends a full packet from a every 2 ms, and returns the share that arrived.
func (p *pair) stream(d time.Duration) float64 {
	before, count := len(p.b.got), int(d/(2*time.Millisecond))
	for range count {
		p.send(p.a, 1, MTU)
		p.run(2 * time.Millisecond)
	}
	return float64(len(p.b.got)-before) / float64(count)
}

func (p *pair) stats(e *end) Stats { return e.Stats(p.now + e.clock) }

func forEachController(t *testing.T, test func(t *testing.T, controller string)) {
	for _, name := range congestion.Names(false) {
		t.Run(name, func(t *testing.T) { test(t, name) })
	}
}
