package fairq

import (
	"time"

	"sprouttunnel/internal/packet"
)

// A flow is one conversation's packets and its standing with the scheduler.
type flow struct {
	key        packet.Flow
	head, tail *entry
	bytes      int

	list       *flowList
	prev, next *flow
	heapIndex  int

	// deficit is what the flow may still send in this round.
	deficit int
	standing
	run   run
	watch rateWatch
	// packets counts those of the conversation, and vpnPackets the last that looked like a VPN's.
	packets    uint32
	vpnPackets int

	// lowerEffort is set once the conversation has had that DSCP, last at lowerEffortAt.
	lowerEffort, inBackground bool
	lowerEffortAt             time.Duration

	offered average
	sent    uint64
}

// rateMemory is the time over which rates are averaged.
const rateMemory = 2 * time.Second

// An average is a count of bytes that fades over rateMemory.
type average struct {
	bytes float64
	at    time.Duration
}

func (a *average) faded(now time.Duration) float64 {
	return a.bytes * max(0, 1-float64(max(now-a.at, 0))/float64(rateMemory))
}

func (a *average) rate(now time.Duration) float64   { return a.faded(now) / rateMemory.Seconds() }
func (a *average) add(now time.Duration, bytes int) { a.bytes, a.at = a.faded(now)+float64(bytes), now }

func (f *flow) push(e *entry) {
	if f.head == nil {
		f.head = e
	} else {
		f.tail.next = e
	}
	f.tail = e
	f.bytes += len(e.data)
}

func (f *flow) pop() *entry {
	e := f.head
	if f.head = e.next; f.head == nil {
		f.tail = nil
	}
	f.bytes -= len(e.data)
	return e
}

// A flowList is a queue of flows; a flow is on one list at a time.
type flowList struct{ first, last *flow }

// take moves f to the end of l.
func (l *flowList) take(f *flow) {
	if f.list != nil {
		f.list.remove(f)
	}
	if f.list, f.prev = l, l.last; l.last == nil {
		l.first = f
	} else {
		l.last.next = f
	}
	l.last = f
}

func (l *flowList) remove(f *flow) {
	if f.prev == nil {
		l.first = f.next
	} else {
		f.prev.next = f.next
	}
	if f.next == nil {
		l.last = f.prev
	} else {
		f.next.prev = f.prev
	}
	f.list, f.prev, f.next = nil, nil, nil
}

// byLength is a heap of the flows that have packets, the longest on top.
type byLength []*flow

func (h byLength) Len() int           { return len(h) }
func (h byLength) Less(i, j int) bool { return h[i].bytes > h[j].bytes }

func (h byLength) Swap(i, j int) {
	h[i], h[j] = h[j], h[i]
	h[i].heapIndex, h[j].heapIndex = i, j
}

func (h *byLength) Push(x any) {
	f := x.(*flow)
	f.heapIndex = len(*h)
	*h = append(*h, f)
}

func (h *byLength) Pop() any {
	last := len(*h) - 1
	f := (*h)[last]
	(*h)[last], *h = nil, (*h)[:last]
	return f
}
