package transport

import "sprouttunnel/internal/wire"

// maxGaps bounds the memory for reordering; older gaps are written off early.
const maxGaps = 128

// A ledger counts the bytes received or lost (Sprout, section 3.4).
type ledger struct {
	// end is the highest byte count seen. Below it, missing bytes are in gaps
	// and lost ones are written off.
	end, missing, lost int64
	gaps               gapList
	unreported         int
}

func (l *ledger) settled() int64 { return l.end - l.missing }

// add records a datagram and reports whether it is the newest so far.
func (l *ledger) add(h wire.Header, bytes int) (newest bool) {
	from := wire.Unwrap(h.Seq, wire.SeqBits, l.end)
	to := from + int64(bytes)
	l.unreported += bytes
	if newest = from >= l.end; newest {
		if from > l.end {
			l.gaps = append(l.gaps, wire.Range{From: l.end, To: from})
			l.missing += from - l.end
		}
		l.end = to
	} else if l.gaps.fill(wire.Range{From: from, To: to}) {
		l.missing -= to - from
	}
	throwaway := from - h.Throwaway
	if excess := len(l.gaps) - maxGaps; excess > 0 {
		throwaway = max(throwaway, l.gaps[excess-1].To)
	}
	lost := l.gaps.dropBelow(throwaway)
	l.missing, l.lost = l.missing-lost, l.lost+lost
	return newest
}
