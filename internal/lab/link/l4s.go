package link

import (
	"time"

	"sprouttunnel/internal/packet"
)

const (
	// The share of prompt packets that are marked rises from none at a wait of rampFrom to all at rampTo.
	rampFrom, rampTo = 4 * time.Millisecond, 14 * time.Millisecond
	// promptWeight is the bytes that the prompt queue sends for each of a backlogged classic one.
	promptWeight = 9
)

// A dualQueue serves ECT(1) and CE first and marks them early, as an L4S network
// does (RFC 9332). Its classic queue is a plain FIFO, and the two are not coupled.
type dualQueue struct {
	prompt, classic fifo
	// ahead is how far the prompt queue is over its weight, in its own bytes.
	ahead int
	// unmarked is the sum of the chances of a mark since the last.
	unmarked float64
}

func (q *dualQueue) push(p *Packet) {
	if ecn := ECNOf(p.Data); (ecn == packet.ECT1 || ecn == packet.CE) && !p.unsorted {
		q.prompt.push(p)
	} else {
		q.classic.push(p)
	}
}

func (q *dualQueue) pop(now time.Duration) *Packet {
	contended := q.prompt.bytes > 0 && q.classic.bytes > 0
	if q.prompt.bytes == 0 || (contended && q.ahead > 0) {
		p := q.classic.pop(now)
		if p != nil {
			q.ahead = max(q.ahead-promptWeight*len(p.Data), -promptWeight*quantum)
		}
		return p
	}
	p := q.prompt.pop(now)
	if contended {
		q.ahead += len(p.Data)
	}
	if q.unmarked += min(float64(max(now-p.queued-rampFrom, 0))/float64(rampTo-rampFrom), 1); q.unmarked >= 1 {
		q.unmarked--
		setECN(p.Data, packet.CE)
	}
	return p
}
