package transport

import (
	"bytes"
	"encoding/binary"
	"time"

	"sprouttunnel/fairq"
	"sprouttunnel/internal/congestion"
	"sprouttunnel/internal/lab/link"
	"sprouttunnel/internal/memory"
)

const (
	bundleBudget = 32 << 20
	// Flows from firstTransfer on are TCP, and those below it UDP.
	callFlow, firstTransfer = 1, 100
	// idOffset is where a bundle's packet has its serial number, past any header.
	idOffset = 40
	// A transfer's packet of bareAck bytes has no data, and its serial number among TCP's options.
	bareAck = idOffset + 4
)

// A strand is one path of a bundle: its two ends, and the link on which each sends.
type strand struct {
	ends  [2]*Path
	links [2]*link.Link
}

// A bundle steps two Conns over any number of paths. Packets go from the first to the second, unless said.
type bundle struct {
	t       failer
	now     time.Duration
	conns   [2]*Conn
	budget  *fairq.Budget
	strands []*strand

	sent   [][]byte
	sentAt []time.Duration
	// delays holds how long each packet that arrived took.
	delays map[uint32]time.Duration
	// newest is the last packet of each transfer, and overtaken counts those that came after a later one.
	newest    map[uint16]uint32
	overtaken int
}

func newBundle(t failer, repair bool) *bundle {
	b := &bundle{t: t, budget: fairq.NewBudget(bundleBudget), delays: map[uint32]time.Duration{}, newest: map[uint16]uint32{}}
	for i := range b.conns {
		var err error
		if b.conns[i], err = New(Config{Budget: b.budget, Repair: repair}, 0); err != nil {
			t.Fatalf("%v", err)
		}
	}
	return b
}

func (b *bundle) add(use Use, config link.Config) *strand {
	s := new(strand)
	for i, c := range b.conns {
		s.ends[i] = c.AddPath(b.now, countedOverhead)
	}
	s.setUse(use)
	b.relink(s, config)
	b.strands = append(b.strands, s)
	return s
}

func (s *strand) setUse(use Use) {
	for _, p := range s.ends {
		p.SetUse(use)
	}
}

// relink replaces both directions, losing what is on them.
func (b *bundle) relink(s *strand, config link.Config) {
	back := config
	back.Seed++
	var err error
	if s.links, err = link.NewPair(config, back); err != nil {
		b.t.Fatalf("%v", err)
	}
}

func (b *bundle) send(flow uint16, size int) (id uint32) { return b.sendFrom(b.conns[0], flow, size) }

func (b *bundle) sendFrom(c *Conn, flow uint16, size int) (id uint32) {
	id = uint32(len(b.sent))
	p := ipPacket(flow, 0, size)
	if flow >= firstTransfer {
		p[9], p[32], p[33] = 6, 5<<4, 0x10
		if size == bareAck {
			p[32] = 6 << 4
		}
	}
	p[22], p[23] = 0, 0
	binary.BigEndian.PutUint32(p[idOffset:], id)
	b.sent, b.sentAt = append(b.sent, p), append(b.sentAt, b.now)
	c.Enqueue(b.now, p)
	return id
}

func (b *bundle) deliver(p []byte) {
	id, flow := binary.BigEndian.Uint32(p[idOffset:]), binary.BigEndian.Uint16(p[20:])
	if _, twice := b.delays[id]; twice || !bytes.Equal(p, b.sent[id]) {
		b.t.Fatalf("packet %d arrived twice or altered", id)
	}
	b.delays[id] = b.now - b.sentAt[id]
	if flow >= firstTransfer && id < b.newest[flow] {
		b.overtaken++
	}
	b.newest[flow] = max(b.newest[flow], id)
}

func (b *bundle) run(d time.Duration) {
	for until := b.now + d; ; {
		for _, s := range b.strands {
			for i, l := range s.links {
				l.Advance(b.now, func(d link.Packet) {
					if err := s.ends[1-i].Receive(d.Arrived, d.Data[countedOverhead:], b.deliver); err != nil {
						b.t.Fatalf("%v", err)
					}
				})
			}
		}
		for b.pollAll() {
		}
		next := b.deadline()
		if next <= b.now {
			b.t.Fatalf("the deadline %v has passed at %v, yet Poll has nothing", next, b.now)
		}
		if b.now == until {
			return
		}
		for _, s := range b.strands {
			next = min(next, s.links[0].Deadline(), s.links[1].Deadline())
		}
		b.now = max(min(next, until), b.now+1)
	}
}

func (b *bundle) pollAll() (sent bool) {
	var buf [congestion.PacketBytes]byte
	for _, s := range b.strands {
		for i, p := range s.ends {
			if n := p.Poll(b.now, buf[countedOverhead:]); n > 0 {
				s.links[i].Send(b.now, buf[:countedOverhead+n])
				sent = true
			}
		}
	}
	return sent
}

func (b *bundle) deadline() time.Duration {
	next := never
	for _, s := range b.strands {
		next = min(next, s.ends[0].Deadline(), s.ends[1].Deadline())
	}
	return next
}

// stream sends a transfer of 5.7 Mbit/s and a call, and returns the packets of each.
func (b *bundle) stream(d time.Duration) (transfer, call []uint32) {
	for i := range d / (2 * time.Millisecond) {
		if transfer = append(transfer, b.send(firstTransfer, MTU)); i%10 == 0 {
			call = append(call, b.send(callFlow, 200))
		}
		b.run(2 * time.Millisecond)
	}
	return transfer, call
}

// within counts the packets that arrived in time.
func (b *bundle) within(limit time.Duration, ids []uint32) (n int) {
	for _, id := range ids {
		if delay, ok := b.delays[id]; ok && delay <= limit {
			n++
		}
	}
	return n
}

func (b *bundle) stats(s *strand) Stats { return s.ends[0].Stats(b.now) }

func (b *bundle) budgetUsed() int64 { return bundleBudget - (*memory.Budget)(b.budget).Left() }
