package fairq

import (
	"sync"
	"time"

	"sprouttunnel/internal/memory"
)

const (
	// MaxPacket is the size of the largest packet that a Queue takes.
	MaxPacket = 1500
	// smallPacket fits acknowledgements and voice, which would waste most of a full buffer.
	smallPacket = 192
	// entryOverhead is the memory of an entry beside its buffer.
	entryOverhead = 64
	// maxMemory bounds one Queue: 120 ms of 1 Gbit/s, and more than one TCP
	// connection may have in flight with Linux's defaults.
	maxMemory = 16 << 20
)

// An entry is one queued packet.
type entry struct {
	next *entry
	data []byte
	at   time.Duration
	// number is its place among its conversation's packets.
	number uint32
}

var smallEntries, largeEntries = entryPool(smallPacket), entryPool(MaxPacket)

func entryPool(size int) *sync.Pool {
	return &sync.Pool{New: func() any { return &entry{data: make([]byte, 0, size)} }}
}

func poolFor(size int) *sync.Pool {
	if size <= smallPacket {
		return smallEntries
	}
	return largeEntries
}

func newEntry(now time.Duration, p []byte) *entry {
	e := poolFor(len(p)).Get().(*entry)
	e.data, e.at = append(e.data[:0], p...), now
	return e
}

func (e *entry) free() {
	e.next = nil
	poolFor(len(e.data)).Put(e)
}

func (e *entry) memory() int { return cap(e.data) + entryOverhead }

// A Budget is memory that several queues share, beyond 64 KiB each. It is safe
// for concurrent use.
type Budget memory.Budget

// NewBudget returns a Budget of the given size.
func NewBudget(bytes int64) *Budget { return (*Budget)(memory.NewBudget(bytes)) }
