package tcp

import (
	"slices"
	"sort"
	"time"
)

const (
	// ackDelay is Linux's shortest delayed acknowledgement.
	ackDelay = 40 * time.Millisecond
	// quickAcks is how many segments Linux acknowledges singly at the start,
	// after a silence, and after a duplicate.
	quickAcks = 16
	// maxBatch is the full segments in the 64 KiB that Linux merges on receipt.
	maxBatch = 45
)

// A Receiver acknowledges every second segment or burst of them, and anything unusual at once.
type Receiver struct {
	send func(*Ack)
	ack  Ack

	next    int64
	arrived int64
	islands []Block // received beyond a gap, in order
	recent  []int64 // a segment in each of the islands that grew last, newest first

	waiting     int // segments not yet acknowledged
	quick       int
	echo        uint32
	congested   bool
	lastArrival time.Duration
	deadline    time.Duration
}

// NewReceiver returns a receiver. send must not keep its argument.
func NewReceiver(send func(*Ack)) *Receiver {
	return &Receiver{send: send, quick: quickAcks, deadline: Never}
}

// Delivered returns the number of segments handed to the application.
func (r *Receiver) Delivered() int64 { return r.next }

// Arrived returns the number of distinct segments received, in order or not.
func (r *Receiver) Arrived() int64 { return r.arrived }

// Deadline returns when Tick is due.
func (r *Receiver) Deadline() time.Duration { return r.deadline }

// Tick sends a delayed acknowledgement.
func (r *Receiver) Tick(now time.Duration) {
	if now >= r.deadline {
		r.acknowledge(Block{})
	}
}

// Receive takes one segment.
func (r *Receiver) Receive(now time.Duration, s Segment) {
	if now-r.lastArrival > minTimeout+ackDelay {
		r.quick = quickAcks
	}
	r.lastArrival = now
	if s.Seq <= r.next && r.waiting == 0 && !stampBefore(s.Stamp, r.echo) {
		r.echo = s.Stamp
	}
	urgent := len(r.islands) > 0 || s.Seq != r.next || s.CWR || s.CE
	r.congested = s.CE || (r.congested && !s.CWR)

	if !r.store(s.Seq) {
		r.quick = quickAcks
		r.acknowledge(Block{s.Seq, s.Seq + 1})
		return
	}
	r.arrived++
	switch r.waiting++; {
	case urgent || r.quick > 0 || r.waiting >= maxBatch:
		r.acknowledge(Block{})
	case r.waiting > 1:
		r.deadline = now // segments that arrive together share an acknowledgement
	default:
		r.deadline = now + ackDelay
	}
}

// store reports whether the segment is new.
func (r *Receiver) store(seq int64) bool {
	if seq == r.next {
		r.next++
		if len(r.islands) > 0 && r.islands[0].From == r.next {
			r.next = r.islands[0].To
			r.islands = slices.Delete(r.islands, 0, 1)
		}
		return true
	}
	i, held := r.find(seq)
	if seq < r.next || held {
		return false
	}
	grown, from, to := Block{seq, seq + 1}, i, i
	if i > 0 && r.islands[i-1].To == seq {
		grown.From, from = r.islands[i-1].From, i-1
	}
	if i < len(r.islands) && r.islands[i].From == seq+1 {
		grown.To, to = r.islands[i].To, i+1
	}
	r.islands = slices.Replace(r.islands, from, to, grown)
	r.recent = slices.DeleteFunc(r.recent, func(s int64) bool { return s < r.next || (s >= grown.From && s < grown.To) })
	r.recent = slices.Insert(r.recent[:min(len(r.recent), MaxBlocks)], 0, seq)
	return true
}

// find returns the first island that ends after seq, and whether it holds seq.
func (r *Receiver) find(seq int64) (int, bool) {
	i := sort.Search(len(r.islands), func(i int) bool { return r.islands[i].To > seq })
	return i, i < len(r.islands) && r.islands[i].From <= seq
}

func (r *Receiver) acknowledge(duplicate Block) {
	r.ack = Ack{Next: r.next, Echo: r.echo, ECE: r.congested}
	if duplicate != (Block{}) {
		r.addBlock(duplicate)
		r.addIsland(duplicate.From)
	}
	for _, seq := range r.recent {
		r.addIsland(seq)
	}
	r.waiting, r.quick, r.deadline = 0, max(0, r.quick-1), Never
	r.send(&r.ack)
}

func (r *Receiver) addIsland(seq int64) {
	if i, held := r.find(seq); held {
		r.addBlock(r.islands[i])
	}
}

func (r *Receiver) addBlock(b Block) {
	if r.ack.NumBlocks < MaxBlocks {
		r.ack.Blocks[r.ack.NumBlocks] = b
		r.ack.NumBlocks++
	}
}
