// Package tcp models a one-way transfer by Linux's TCP, closely enough that
// the simulator predicts what the kernel does over a given queue: Cubic with
// HyStart (RFC 9438), SACK with RACK and tail loss probes (RFC 8985),
// proportional rate reduction (RFC 6937), timeouts that back off, the undoing
// of needless reductions (RFC 3522, 3708 and 5682), and ECN (RFC 3168).
//
// The speed test runs it over real links.
//
// It counts in whole segments, and leaves out the handshake and the receive
// window. It reads no clock and is not safe for concurrent use.
package tcp

import (
	"math"
	"time"
)

// Never is the deadline of an end with no timer running.
const Never time.Duration = math.MaxInt64

// A Segment is one full packet of data.
type Segment struct {
	Seq int64
	// Stamp is the sender's clock in milliseconds (RFC 7323).
	Stamp uint32
	// Markable, CE and CWR are the signals of RFC 3168.
	Markable, CE, CWR bool
}

// A Block is the segments from From up to, but not including, To.
type Block struct{ From, To int64 }

// MaxBlocks is how many SACK blocks fit beside the timestamp option.
const MaxBlocks = 3

// An Ack acknowledges every segment before Next, and those in its blocks.
type Ack struct {
	Next      int64
	Blocks    [MaxBlocks]Block
	NumBlocks int
	// Echo returns the Stamp of a segment.
	Echo uint32
	ECE  bool
}

// reportsDuplicate tells whether the first block names a segment that came twice (RFC 2883).
func (a *Ack) reportsDuplicate() bool {
	first, second := a.Blocks[0], a.Blocks[1]
	return (a.NumBlocks > 0 && first.From < a.Next) ||
		(a.NumBlocks > 1 && first.From >= second.From && first.To <= second.To)
}

func stamp(now time.Duration) uint32 { return uint32(now.Milliseconds()) }

func stampBefore(a, b uint32) bool { return a-b > math.MaxInt32 }
