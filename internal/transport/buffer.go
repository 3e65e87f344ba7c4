package transport

import (
	"sync"

	"sprouttunnel/fairq"
	"sprouttunnel/internal/memory"
	"sprouttunnel/internal/wire"
)

const (
	// maxFrame is the largest frame that holds a packet.
	maxFrame = fairq.MaxPacket + wire.NumberedOverhead
	// smallFrame fits voice and keystrokes, which would waste most of a full buffer.
	smallFrame = 256
	// bufferOverhead is the memory that keeps track of a buffer.
	bufferOverhead = 128
	// maxRepairMemory bounds the packets kept for sending again, and likewise
	// those held for their order: 200 ms of 300 Mbit/s.
	maxRepairMemory = 8 << 20
)

// A buffer holds one packet or frame, and is charged to an account.
type buffer struct{ data []byte }

var smallBuffers, largeBuffers = bufferPool(smallFrame), bufferPool(maxFrame)

func bufferPool(size int) *sync.Pool {
	return &sync.Pool{New: func() any { return &buffer{make([]byte, 0, size)} }}
}

func poolFor(size int) *sync.Pool {
	if size <= smallFrame {
		return smallBuffers
	}
	return largeBuffers
}

// newBuffer returns an empty buffer with room for size bytes.
func newBuffer(account *memory.Account, size int) *buffer {
	b := poolFor(size).Get().(*buffer)
	b.data = b.data[:0]
	account.Use(cap(b.data) + bufferOverhead)
	return b
}

func (b *buffer) free(account *memory.Account) {
	account.Release(cap(b.data) + bufferOverhead)
	poolFor(cap(b.data)).Put(b)
}
