package tcp

import (
	"cmp"
	"slices"
	"time"

	"sprouttunnel/internal/ring"
)

type fate uint8

const (
	flying fate = iota
	lost
	sacked
)

type record struct {
	fate   fate
	resent bool
	sentAt time.Duration
	order  int64 // of its latest transmission
	skipTo int64 // if sacked, so is everything up to here
}

type transmission struct{ seq, order int64 }

// A scoreboard follows each unacknowledged segment and finds the lost ones by RACK.
type scoreboard struct {
	unacked  int64 // the first segment not cumulatively acknowledged
	records  ring.Queue[record]
	count    [sacked + 1]int
	lostFrom int64 // no segment before this one is lost

	byTime ring.Queue[transmission] // holds stale entries too
	orders int64

	newestOrder int64 // the latest transmission known to have arrived
	newestRTT   time.Duration
	highest     int64 // one past the highest segment known to have arrived
	reordering  bool
}

// news is what one acknowledgement told the sender.
type news struct {
	delivered int
	advanced  bool
	sackedAny bool
	// original is the lowest segment that arrived without being resent, or -1.
	original int64
	// oldestRTT and newestRTT are those of such segments.
	oldestRTT, newestRTT time.Duration
}

func (b *scoreboard) next() int64          { return b.unacked + int64(b.records.Len()) }
func (b *scoreboard) at(seq int64) *record { return b.records.At(int(seq - b.unacked)) }
func (b *scoreboard) inFlight() int        { return b.count[flying] }

func (b *scoreboard) set(r *record, f fate) {
	b.count[r.fate]--
	b.count[f]++
	r.fate = f
}

func (b *scoreboard) sent(now time.Duration, seq int64) {
	resent := seq < b.next()
	if !resent {
		b.records.Push(record{})
		b.count[flying]++
	}
	b.orders++
	r := b.at(seq)
	if r.fate != sacked {
		b.set(r, flying)
	}
	r.resent, r.sentAt, r.order = resent, now, b.orders
	b.byTime.Push(transmission{seq, b.orders})
}

func (b *scoreboard) apply(now time.Duration, a *Ack, minRTT time.Duration) news {
	n := news{original: -1, advanced: a.Next > b.unacked}
	highest := b.highest
	arrived := func(seq int64, r *record) {
		n.delivered++
		b.highest = max(b.highest, seq+1)
		rtt := now - r.sentAt
		// Too quick an answer, or an older echo, is for an earlier copy (RFC 8985, section 6.2).
		earlierCopy := r.resent && (rtt < minRTT || (seq < a.Next && stampBefore(a.Echo, stamp(r.sentAt))))
		if r.order > b.newestOrder && !earlierCopy {
			b.newestOrder, b.newestRTT = r.order, rtt
		}
		if r.resent {
			return
		}
		b.reordering = b.reordering || seq < highest
		if n.original < 0 {
			n.original, n.oldestRTT = seq, rtt
		}
		n.newestRTT = rtt
	}
	for ; b.unacked < a.Next && b.records.Len() > 0; b.unacked++ {
		r := b.records.Pop()
		if b.count[r.fate]--; r.fate != sacked {
			arrived(b.unacked, &r)
		}
	}
	for _, block := range a.Blocks[:a.NumBlocks] {
		to := min(block.To, b.next())
		for seq := max(block.From, b.unacked); seq < to; {
			r, after := b.at(seq), seq+1
			if r.fate == sacked {
				after = r.skipTo
			} else {
				b.set(r, sacked)
				n.sackedAny = true
				arrived(seq, r)
			}
			r.skipTo, seq = max(after, to), after
		}
	}
	return n
}

// detect marks as lost what was sent before a segment that arrived, and is
// overdue by more than slack. It returns how many, and when to look again.
func (b *scoreboard) detect(now, slack time.Duration) (found int, again time.Duration) {
	for ; b.byTime.Len() > 0; b.byTime.Pop() {
		t := *b.byTime.At(0)
		if t.seq < b.unacked {
			continue
		}
		r := b.at(t.seq)
		if r.order != t.order || r.fate == sacked {
			continue
		}
		if t.order > b.newestOrder {
			break
		}
		if due := r.sentAt + b.newestRTT + slack; due > now {
			return found, due
		}
		if r.fate == flying {
			b.markLost(t.seq)
			found++
		}
	}
	return found, Never
}

func (b *scoreboard) markLost(seq int64) {
	b.set(b.at(seq), lost)
	b.lostFrom = min(b.lostFrom, seq)
}

// timeOut gives up on the first segment, and on all that are a round trip old.
func (b *scoreboard) timeOut(now time.Duration) {
	for seq := b.unacked; seq < b.next(); seq++ {
		if r := b.at(seq); r.fate == flying && (seq == b.unacked || r.sentAt+b.newestRTT <= now) {
			b.markLost(seq)
		}
	}
}

// pardon takes back every mark of loss. RACK then judges those segments afresh.
func (b *scoreboard) pardon() {
	var unsettled []transmission
	for seq := b.unacked; seq < b.next(); seq++ {
		if r := b.at(seq); r.fate != sacked {
			b.set(r, flying)
			unsettled = append(unsettled, transmission{seq, r.order})
		}
	}
	slices.SortFunc(unsettled, func(a, b transmission) int { return cmp.Compare(a.order, b.order) })
	b.byTime = ring.Queue[transmission]{}
	for _, t := range unsettled {
		b.byTime.Push(t)
	}
}

// firstLost returns the lowest lost segment. There must be one.
func (b *scoreboard) firstLost() int64 {
	b.lostFrom = max(b.lostFrom, b.unacked)
	for b.at(b.lostFrom).fate != lost {
		b.lostFrom++
	}
	return b.lostFrom
}
