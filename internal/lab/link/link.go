// Package link emulates one direction of a cellular link as the Sprout paper's
// Cellsim does (section 4.2): a propagation delay, then a queue that a trace
// drains byte by byte. An opportunity that finds the queue empty is wasted.
// A Radio or a log of delays adds the waits that are no queue.
//
// A Link has no goroutine and reads no clock: times count from the start of
// its trace and must not decrease. It is not safe for concurrent use.
package link

import (
	"math"
	"math/rand/v2"
	"sync/atomic"
	"time"

	"sprouttunnel/internal/ring"
)

// Never is the deadline of an empty link.
const Never time.Duration = math.MaxInt64

// A Packet is one IP packet that crossed the link.
type Packet struct {
	Data []byte
	// Sent is when it entered the link, and Arrived when it left.
	Sent, Arrived time.Duration

	// reached is when it gets to the radio, and queued when it may join the queue.
	reached, queued time.Duration
	// unsorted puts it in the same queue as all others.
	unsorted bool
}

// Drops counts lost packets by cause.
type Drops struct {
	Random   int64 `json:"random"`
	TooBig   int64 `json:"too_big"`
	Overflow int64 `json:"overflow"`
	CoDel    int64 `json:"codel"`
	Policed  int64 `json:"policed"`
	Blackout int64 `json:"blackout,omitempty"`
	Filtered int64 `json:"filtered,omitempty"`
}

// A Link carries packets one way.
type Link struct {
	config      Config
	rng         *rand.Rand
	outages     *schedule
	blackouts   *schedule
	unsorted    *schedule
	travelling  ring.Queue[*Packet] // in order of reaching the queue
	reported    int                 // how many of travelling a transmission has reported
	lastReached time.Duration
	policer     policer
	air         airInterface
	carriers    aggregation
	queue       queue
	store       store
	current     *Packet             // partly across
	remaining   int                 // of current's bytes
	next        int64               // the first opportunity not yet passed
	serveAt     time.Duration       // the next opportunity that has a packet to serve
	leaving     ring.Queue[*Packet] // past the queue, in order of arrival
	lastArrived time.Duration
}

// NewPair returns both directions of one phone's link.
func NewPair(down, up Config) (pair [2]*Link, err error) {
	for i, c := range []Config{down, up} {
		if pair[i], err = New(c); err != nil {
			return pair, err
		}
	}
	pair[1].air.uplink, pair[1].air.activeAt = true, pair[0].air.activeAt
	return pair, nil
}

// New returns an empty downlink.
func New(c Config) (*Link, error) {
	if err := c.Validate(); err != nil {
		return nil, err
	}
	if c.Buffer == 0 {
		c.Buffer = DefaultBuffer
	}
	l := &Link{
		config:    c,
		rng:       rand.New(rand.NewPCG(c.Seed, 0)),
		outages:   newSchedule(c.Outages),
		blackouts: newSchedule(c.Blackouts),
		unsorted:  newSchedule(c.Unsorted),
		air:       airInterface{Radio: c.Radio, seed: c.Seed, activeAt: new(atomic.Int64)},
		serveAt:   Never,
	}
	l.store.limit = c.Buffer
	discipline, _ := ParseDiscipline(string(c.Queue))
	l.queue = discipline.newQueue(&l.store)
	return l, nil
}

// Send puts a copy of an IP packet on the link.
func (l *Link) Send(now time.Duration, data []byte) {
	switch {
	case l.config.MTU > 0 && len(data) > l.config.MTU:
		l.store.drops.TooBig++
	case l.blackouts.upAt(now) > now:
		l.store.drops.Blackout++
	case l.config.Middlebox.drops(now, data):
		l.store.drops.Filtered++
	case l.happens(l.config.Loss):
		l.store.drops.Random++
	case l.config.Police > 0 && !l.policer.admits(now, len(data), l.config.Police):
		l.store.drops.Policed++
	default:
		l.launch(now, data)
		if l.happens(l.config.Duplicate) {
			l.launch(now, data)
		}
	}
}

func (l *Link) happens(probability float64) bool {
	return probability > 0 && l.rng.Float64() < probability
}

func (l *Link) launch(now time.Duration, data []byte) {
	p := l.store.copyOf(data)
	l.lastReached = max(l.lastReached, now+l.config.DelayAt(now))
	p.Sent, p.reached = now, l.lastReached
	p.unsorted = l.unsorted.upAt(now) > now
	p.reached += l.config.Middlebox.DetourOf(data)
	l.config.Middlebox.remark(now, p.Data)
	if l.happens(l.config.Reorder) {
		p.reached += time.Duration(l.rng.Float64() * float64(l.config.ReorderBy))
	}
	p.queued = l.air.readyAt(p.reached)
	l.travelling.Push(p)
	i := l.travelling.Len() - 1
	for ; i > 0 && (*l.travelling.At(i - 1)).reached > p.reached; i-- {
		*l.travelling.At(i) = *l.travelling.At(i - 1)
	}
	*l.travelling.At(i) = p
	if i == 0 {
		l.plan()
	}
}

// Deadline returns when Advance next has work, or Never.
func (l *Link) Deadline() time.Duration { return min(l.serveAt, l.nextArrival()) }

func (l *Link) nextArrival() time.Duration {
	if l.leaving.Len() == 0 {
		return Never
	}
	return (*l.leaving.At(0)).Arrived
}

// Advance hands over, in order, every packet that has crossed by now. deliver
// may change a packet's data but must not keep it. It may call Send.
func (l *Link) Advance(now time.Duration, deliver func(Packet)) {
	for at := l.Deadline(); at <= now && at != Never; at = l.Deadline() {
		if at == l.nextArrival() {
			p := l.leaving.Pop()
			deliver(*p)
			l.store.recycle(p)
			continue
		}
		if l.config.Trace.At(l.next) < at {
			l.next = l.config.Trace.Index(at)
		}
		l.next++
		for l.travelling.Len() > 0 && (*l.travelling.At(0)).queued <= at {
			l.queue.push(l.travelling.Pop())
			l.reported = max(l.reported-1, 0)
		}
		l.serve(at)
		l.reportBuffer(at)
		l.plan()
	}
}

// serve spends one opportunity.
func (l *Link) serve(at time.Duration) {
	for budget := l.carriers.budget(&l.config, at); budget > 0; {
		if l.current == nil {
			if l.current = l.queue.pop(at); l.current == nil {
				return
			}
			l.remaining = len(l.current.Data)
			l.carriers.served(&l.config.Radio, l.current, at)
		}
		if l.remaining > budget {
			l.remaining -= budget
			return
		}
		budget -= l.remaining
		l.lastArrived = max(l.lastArrived, l.air.transmit(at)+l.config.Jitter.At(at))
		l.current.Arrived = l.lastArrived
		l.leaving.Push(l.current)
		l.current = nil
	}
}

// reportBuffer lets an uplink transmission ask for a grant for all that waits in the phone.
func (l *Link) reportBuffer(at time.Duration) {
	for ; l.air.uplink && l.reported < l.travelling.Len(); l.reported++ {
		p := *l.travelling.At(l.reported)
		if p.reached > at {
			return
		}
		p.queued = min(p.queued, at+l.air.Grant)
	}
}

// plan finds the next opportunity that has a packet to serve.
func (l *Link) plan() {
	t := l.config.Trace
	at := t.At(l.next)
	if l.current == nil && l.store.packets == 0 {
		if l.travelling.Len() == 0 {
			l.serveAt = Never
			return
		}
		if first := (*l.travelling.At(0)).queued; first > at {
			at = t.At(t.Index(first))
		}
	}
	for up := l.outages.upAt(at); up > at; up = l.outages.upAt(at) {
		at = t.At(t.Index(up))
	}
	l.serveAt = at
}

// Backlog returns the bytes that wait in the queue at now.
func (l *Link) Backlog(now time.Duration) int {
	bytes := l.store.bytes
	// Packets that have reached the queue are put in it only at the next opportunity.
	for i := 0; i < l.travelling.Len() && (*l.travelling.At(i)).queued <= now; i++ {
		if size := len((*l.travelling.At(i)).Data); bytes+size <= l.store.limit {
			bytes += size
		}
	}
	return bytes
}

// Drops returns the packets lost so far.
func (l *Link) Drops() Drops { return l.store.drops }
