package link

import (
	"math"
	"time"

	"sprouttunnel/internal/lab/trace"
	"sprouttunnel/internal/ring"
)

// The defaults of RFC 8289, sections 4.2 and 4.3, and of RFC 8290, section 5.2.4.
const (
	target   = 5 * time.Millisecond
	interval = 100 * time.Millisecond
	quantum  = trace.OpportunityBytes
)

// codel drops from the head, ever more often, while packets keep waiting
// longer than the target (RFC 8289). It never marks.
type codel struct {
	fifo
	late      bool // since lateSince, every packet has waited too long
	lateSince time.Duration
	shedding  bool
	dropAt    time.Duration
	// strength sets the rate of drops; startStrength is what it was when shedding began.
	strength, startStrength int
}

func (q *codel) pop(now time.Duration) *Packet {
	for dropped := false; ; dropped = true {
		p := q.fifo.pop(now)
		standing := q.standing(now, p)
		if !standing {
			q.shedding = false
			return p
		}
		if dropped && q.strength > q.startStrength {
			q.postpone(q.dropAt)
		}
		switch {
		case !q.shedding:
			q.startShedding(now)
		case now < q.dropAt:
			return p
		default:
			q.strength++
		}
		q.store.drops.CoDel++
		q.store.recycle(p)
	}
}

// standing reports whether the queue has been too long for a whole interval.
func (q *codel) standing(now time.Duration, head *Packet) bool {
	wasLate := q.late
	q.late = head != nil && now-head.queued >= target && !q.holdsOnePacket()
	if !wasLate {
		q.lateSince = now
	}
	return q.late && now-q.lateSince >= interval
}

// startShedding resumes near the last rate of drops, if that was recent.
func (q *codel) startShedding(now time.Duration) {
	const recent = 16 * interval
	gained := q.strength - q.startStrength
	if now-q.dropAt >= recent {
		gained = 0
	}
	q.strength = max(1, gained)
	q.shedding, q.startStrength = true, q.strength
	q.postpone(now)
}

func (q *codel) postpone(from time.Duration) {
	q.dropAt = from + time.Duration(float64(interval)/math.Sqrt(float64(q.strength)))
}

// fqCodel gives each flow a CoDel queue, and serves new flows before old ones (RFC 8290).
type fqCodel struct {
	store              *store
	flows              map[flowKey]*flow
	newFlows, oldFlows ring.Queue[*flow]
}

type flow struct {
	codel
	credit int
	listed bool
}

// A flowKey is the protocol, both addresses and both ports.
type flowKey [1 + 32 + 4]byte

func classify(ip []byte) (key flowKey) {
	const ipv4Header, ipv6Header, tcp, udp = 20, 40, 6, 17
	var payload []byte
	switch {
	case len(ip) >= ipv4Header && ip[0]>>4 == 4:
		key[0] = ip[9]
		copy(key[1:], ip[12:20])
		payload = ip[min(len(ip), int(ip[0]&0xf)*4):]
	case len(ip) >= ipv6Header && ip[0]>>4 == 6:
		key[0] = ip[6]
		copy(key[1:], ip[8:40])
		payload = ip[ipv6Header:]
	}
	if key[0] == tcp || key[0] == udp {
		copy(key[33:], payload)
	}
	return key
}

func (q *fqCodel) push(p *Packet) {
	var key flowKey
	if !p.unsorted {
		key = classify(p.Data)
	}
	f := q.flows[key]
	if f == nil {
		f = &flow{}
		f.store = q.store
		q.flows[key] = f
	}
	q.makeRoom(len(p.Data))
	f.push(p)
	if !f.listed {
		f.listed, f.credit = true, quantum
		q.newFlows.Push(f)
	}
}

// makeRoom drops from the head of the longest queue (RFC 8290, section 4.1).
func (q *fqCodel) makeRoom(bytes int) {
	for q.store.packets > 0 && q.store.bytes+bytes > q.store.limit {
		var longest *flow
		for _, list := range []*ring.Queue[*flow]{&q.newFlows, &q.oldFlows} {
			for i := range list.Len() {
				if f := *list.At(i); f.packets.Len() > 0 && (longest == nil || f.bytes > longest.bytes) {
					longest = f
				}
			}
		}
		q.store.drops.Overflow++
		q.store.recycle(longest.fifo.pop(0))
	}
}

func (q *fqCodel) pop(now time.Duration) *Packet {
	for {
		isNew, list := true, &q.newFlows
		if list.Len() == 0 {
			isNew, list = false, &q.oldFlows
		}
		if list.Len() == 0 {
			return nil
		}
		f := *list.At(0)
		if f.credit <= 0 {
			f.credit += quantum
		} else if p := f.pop(now); p != nil {
			f.credit -= len(p.Data)
			return p
		} else {
			// An emptied new flow takes one turn as an old one, or it could starve the rest.
			f.listed = isNew
		}
		list.Pop()
		if f.listed {
			q.oldFlows.Push(f)
		}
	}
}
