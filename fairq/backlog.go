package fairq

import "time"

// maxPassedOver bounds the work for each packet.
const maxPassedOver = 16

// HeadOver is for a second, slower way out. It returns the next packet of the
// first flow whose bytes, times the number of waiting flows, reach backlog, or nil.
// That product is the most that round robin sends before the flow is empty.
// The packet is valid until the Queue next changes.
func (q *Queue) HeadOver(backlog int) []byte {
	if f := q.firstOver(backlog); f != nil {
		return f.head.data
	}
	return nil
}

// DequeueOver is Dequeue for the packet that HeadOver returns. The flows that
// it passes over keep their turns.
func (q *Queue) DequeueOver(now time.Duration, backlog int) []byte {
	q.reclaim()
	f := q.firstOver(backlog)
	if f == nil {
		return nil
	}
	p := q.serve(now, f)
	if f.head != nil && f.deficit <= 0 {
		q.endTurn(f) // pick gets no further than the flows passed over
	}
	return p
}

func (q *Queue) firstOver(backlog int) *flow {
	if q.bytes < max(backlog, 1) {
		return nil
	}
	q.pick()
	passed := 0
	for _, list := range [...]*flowList{&q.calls, &q.priority, &q.fresh, &q.old, &q.background.waiting} {
		for f := list.first; f != nil && passed < maxPassedOver; f, passed = f.next, passed+1 {
			if f.head != nil && int64(f.bytes)*int64(len(q.longest)) >= int64(backlog) {
				return f
			}
		}
	}
	return nil
}
