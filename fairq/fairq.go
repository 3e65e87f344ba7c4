// Package fairq holds outgoing IP packets in a queue per flow.
//
// Backlogged flows share the link byte for byte, in deficit round robin with
// new flows first (RFC 8290). Ahead of them go the flows with priority: sparse
// ones, which use under half of a fair share, and those that do not speed up
// when served first, up to about 60% of the link. Ports play no part.
// Behind them go the flows with the lower-effort DSCP (RFC 8622), which keep
// 3% of a busy link and are the first to lose packets.
// When the total passes the limit, packets are dropped from the head of
// the longest queue (Sprout, section 4.3); flows that support ECN are marked
// before that. Packets of one flow are never reordered, but the small packets of
// another VPN may overtake its large ones.
//
// A Queue tracks at most 1,024 flows and holds at most 16 MiB. It reads no
// clock and is not safe for concurrent use.
package fairq

import (
	"cmp"
	"container/heap"
	"math"
	"time"

	"sprouttunnel/internal/memory"
	"sprouttunnel/internal/packet"
)

const (
	// maxFlows is RFC 8290's default. Further flows share one queue.
	maxFlows = 1024
	// minLimit lets a first flight of TCP, ten packets (RFC 6928), wait out an
	// outage or a cold start beside other traffic.
	minLimit = 16 * MaxPacket
	// maxStreamBurst is such a first flight.
	maxStreamBurst = 10 * MaxPacket
)

// A Queue schedules packets. Times are durations since any fixed instant.
type Queue struct {
	// flows is keyed by the whole flow, so flows never collide, and Go keys
	// each map's hash at random, so strangers cannot degrade it.
	flows    map[packet.Flow]*flow
	lastFlow *flow
	longest  byLength
	scheduler

	realTime realTimeFlows

	bytes, limit int
	memory       memory.Account
	lent         *entry
	stats        Stats
}

// New returns an empty Queue. A nil budget leaves it only its own bound.
func New(budget *Budget) *Queue {
	return &Queue{flows: map[packet.Flow]*flow{}, limit: minLimit, realTime: realTimeFlows{until: math.MinInt64, adaptiveUntil: math.MinInt64}, memory: memory.NewAccount((*memory.Budget)(budget), maxMemory)}
}

// SetLink tells the queue what the link delivers, in bytes a second, and how
// many bytes may wait for it. The limit has a floor of 24,000 bytes, and
// applies from the next Enqueue.
func (q *Queue) SetLink(rate float64, limit int) {
	q.rate, q.limit = rate, max(limit, minLimit)
}

// Bytes returns the size of the packets that wait.
func (q *Queue) Bytes() int { return q.bytes }

// Enqueue copies a packet into its flow's queue. One that is empty or larger
// than MaxPacket is dropped.
func (q *Queue) Enqueue(now time.Duration, p []byte) {
	if len(p) == 0 || len(p) > MaxPacket {
		q.stats.DroppedSize++
		return
	}
	q.accrue(now)
	f, e := q.flowOf(now, p), newEntry(now, p)
	e.number = f.packets
	payload, isTCP := packet.TCPPayload(p)
	if payload > maxKeystroke {
		f.stream, f.reserve = true, 0
	}
	if q.sortOut(now, f, p); f.inBackground {
		f.offered.add(now, len(p))
		q.background.bytes += len(p)
	} else {
		q.offer(f, len(p))
	}
	// TCP answers a gap that closes with a burst, which must not go ahead of calls.
	if f.stream && f.hasPriority() && f.bytes > maxStreamBurst {
		q.demote(f)
	}
	// TCP's acknowledgements are no sign of a person who waits.
	if f.class != bulk && (payload > 0 || !isTCP) {
		f.run.extend(now, payload > maxKeystroke)
	}
	q.realTime.observe(now, f, len(p), q.isAlone(f))
	f.push(e)
	q.place(f, f.head == e)
	q.bytes += len(p)
	q.memory.Use(e.memory())
	if f.head == e {
		heap.Push(&q.longest, f)
	} else {
		heap.Fix(&q.longest, f.heapIndex)
	}
	for ; q.bytes > q.limit; q.stats.DroppedLimit++ {
		q.remove(q.victim()).free()
	}
	for ; !q.memory.Covered(); q.stats.DroppedMemory++ {
		q.remove(q.longest[0]).free()
	}
}

// victim returns the longest queue, but passes over a burst of a flow with
// priority, such as a key frame, that takes under half of the limit.
func (q *Queue) victim() *flow {
	const candidates = 7 // the heap's top three levels
	if f := q.background.victim(); f != nil {
		return f
	}
	victim := q.longest[0]
	if victim.bytes > q.limit/2 {
		return victim
	}
	for _, f := range q.longest[:min(len(q.longest), candidates)] {
		if !f.hasPriority() && (victim.hasPriority() || f.bytes > victim.bytes) {
			victim = f
		}
	}
	return victim
}

// Peek returns the size of the packet that Dequeue would return, or zero, and
// whether its flow has priority.
func (q *Queue) Peek() (size int, priority bool) {
	if q.bytes == 0 {
		return 0, false
	}
	f := q.pick()
	return len(f.head.data), q.goesFirst(f)
}

// Head returns the packet that Dequeue would, which must exist, and whether its
// flow is real-time. The packet is valid until the Queue next changes.
func (q *Queue) Head() (p []byte, realTime bool) {
	f := q.pick()
	_, realTime = f.realTimeUntil()
	return f.head.data, realTime
}

// PriorityContended reports whether more than one flow with priority has packets.
func (q *Queue) PriorityContended() bool {
	return cmp.Or(q.calls.first, q.priority.first) != cmp.Or(q.priority.last, q.calls.last)
}

// Dequeue returns the next packet, or nil. The packet is the Queue's, and is
// valid until the next Dequeue or Flush.
func (q *Queue) Dequeue(now time.Duration) []byte {
	q.reclaim()
	if q.bytes == 0 {
		return nil
	}
	return q.serve(now, q.pick())
}

func (q *Queue) serve(now time.Duration, f *flow) []byte {
	q.accrue(now)
	// Marking at half the limit leaves the sender a round trip to react.
	ahead := q.bytes
	if !f.inBackground {
		ahead -= q.background.bytes
	}
	if ahead > q.limit/2 && f == q.longest[0] && packet.MarkCongested(f.head.data) {
		q.stats.Marked++
	}
	q.lent = q.remove(f)
	f.deficit -= len(q.lent.data)
	q.spend(f, len(q.lent.data))
	q.background.account(f, len(q.lent.data))
	f.sent += uint64(len(q.lent.data))
	return q.lent.data
}

// Shed drops the packets of flows with priority that were queued before the given time.
// It spares each flow's newest packet, and TCP data, which is useful however late.
func (q *Queue) Shed(before time.Duration) {
	for _, list := range [...]*flowList{&q.calls, &q.priority} {
		for f := list.first; f != nil; f = f.next {
			for ; f.head.next != nil && f.head.at < before && !packet.CarriesStream(f.head.data); q.stats.DroppedStale++ {
				// Otherwise a flood would keep its place for as long as the link served it little.
				f.credit -= float64(len(f.head.data))
				q.remove(f).free()
			}
		}
	}
}

// Flush drops every packet, forgets every flow and returns the memory.
func (q *Queue) Flush() {
	q.reclaim()
	for ; q.bytes > 0; q.stats.DroppedFlush++ {
		q.remove(q.longest[0]).free()
	}
	q.flows, q.lastFlow, q.longest = map[packet.Flow]*flow{}, nil, nil
	q.scheduler = scheduler{admission: admission{rate: q.rate, now: q.now}}
}

func (q *Queue) reclaim() {
	if q.lent != nil {
		q.lent.free()
		q.lent = nil
	}
}

func (q *Queue) remove(f *flow) *entry {
	e := f.pop()
	q.bytes -= len(e.data)
	if f.inBackground {
		q.background.bytes -= len(e.data)
	}
	q.memory.Release(e.memory())
	if f.head == nil {
		heap.Remove(&q.longest, f.heapIndex)
		q.deactivate(f)
	} else {
		heap.Fix(&q.longest, f.heapIndex)
	}
	return e
}

// flowFor finds or makes a flow, reusing the one that has been idle longest
// when the table is full.
func (q *Queue) flowFor(key packet.Flow) *flow {
	if q.lastFlow != nil && q.lastFlow.key == key {
		return q.lastFlow
	}
	f := q.flows[key]
	if f == nil && len(q.flows) >= maxFlows-1 && q.idle.first == nil {
		key = packet.Flow{}
		f = q.flows[key]
	}
	if f == nil {
		if f = q.idle.first; f != nil && len(q.flows) >= maxFlows-1 {
			q.move(f, bulk)
			q.idle.remove(f)
			delete(q.flows, f.key)
		} else {
			f = new(flow)
		}
		*f = flow{key: key, standing: q.newStanding()}
		q.flows[key] = f
	}
	q.lastFlow = f
	return f
}
