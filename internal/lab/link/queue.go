package link

import (
	"fmt"
	"strings"
	"time"

	"sprouttunnel/internal/lab/trace"
	"sprouttunnel/internal/ring"
)

// A Discipline is how the carrier manages its queue.
type Discipline string

// The disciplines.
const (
	FIFO    Discipline = "fifo"
	CoDel   Discipline = "codel"
	FQCoDel Discipline = "fq_codel"
	L4S     Discipline = "l4s"
)

// ParseDiscipline reads a discipline's name. The empty name is FIFO.
func ParseDiscipline(name string) (Discipline, error) {
	switch d := Discipline(strings.ReplaceAll(strings.ToLower(strings.TrimSpace(name)), "-", "_")); d {
	case "":
		return FIFO, nil
	case FIFO, CoDel, FQCoDel, L4S:
		return d, nil
	default:
		return "", fmt.Errorf("unknown queue %q: use %s, %s, %s or %s", name, FIFO, CoDel, FQCoDel, L4S)
	}
}

type queue interface {
	push(p *Packet)
	// pop returns nil only when the queue is empty.
	pop(now time.Duration) *Packet
}

func (d Discipline) newQueue(s *store) queue {
	if d == CoDel {
		return &codel{fifo: fifo{store: s}}
	}
	if d == FQCoDel {
		return &fqCodel{store: s, flows: map[flowKey]*flow{}}
	}
	if d == L4S {
		return &dualQueue{prompt: fifo{store: s}, classic: fifo{store: s}}
	}
	return &fifo{store: s}
}

// A store is the carrier's buffer, which all of a link's queues share.
type store struct {
	limit, bytes, packets int
	drops                 Drops
	spare                 []*Packet
}

func (s *store) copyOf(data []byte) *Packet {
	var p *Packet
	if last := len(s.spare) - 1; last >= 0 {
		p, s.spare = s.spare[last], s.spare[:last]
	} else {
		p = &Packet{}
	}
	p.Data = append(p.Data[:0], data...)
	return p
}

func (s *store) recycle(p *Packet) {
	// maxSpare lets the memory of a rare deep backlog go.
	const maxSpare = 128
	if len(s.spare) < maxSpare {
		s.spare = append(s.spare, p)
	}
}

// A fifo drops from its tail when the store is full.
type fifo struct {
	store   *store
	packets ring.Queue[*Packet]
	bytes   int
}

func (q *fifo) push(p *Packet) {
	if q.store.bytes+len(p.Data) > q.store.limit {
		q.store.drops.Overflow++
		q.store.recycle(p)
		return
	}
	q.packets.Push(p)
	q.account(1, p)
}

func (q *fifo) pop(time.Duration) *Packet {
	if q.packets.Len() == 0 {
		return nil
	}
	p := q.packets.Pop()
	q.account(-1, p)
	return p
}

func (q *fifo) account(sign int, p *Packet) {
	q.bytes += sign * len(p.Data)
	q.store.bytes += sign * len(p.Data)
	q.store.packets += sign
}

// holdsOnePacket reports a backlog too small for a drop to shorten (RFC 8289, section 4.4).
func (q *fifo) holdsOnePacket() bool { return q.bytes <= trace.OpportunityBytes }
