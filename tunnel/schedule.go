package tunnel

import (
	"container/heap"
	"time"

	"sprouttunnel/internal/congestion"
)

// A timer is one peer's place in one loop's schedule.
type timer struct {
	peer *peer
	at   time.Duration
	// position is the timer's index in the schedule plus one, or 0 when unset.
	position int
	// pending is true while the peer is on the loop's list to be served.
	pending bool
	usage   usage
}

// A schedule is a heap of timers, the earliest first.
type schedule []*timer

// set moves a timer to at; congestion.Never removes it.
func (s *schedule) set(t *timer, at time.Duration) {
	t.at = at
	switch {
	case t.position != 0 && at == congestion.Never:
		heap.Remove(s, t.position-1)
	case t.position != 0:
		heap.Fix(s, t.position-1)
	case at != congestion.Never:
		heap.Push(s, t)
	}
}

// next returns the time of the earliest timer.
func (s *schedule) next() time.Duration {
	if len(*s) == 0 {
		return congestion.Never
	}
	return (*s)[0].at
}

// takeDue removes and returns a timer that is due, or nil.
func (s *schedule) takeDue(now time.Duration) *timer {
	if s.next() > now {
		return nil
	}
	return heap.Pop(s).(*timer)
}

func (s *schedule) Len() int           { return len(*s) }
func (s *schedule) Less(i, j int) bool { return (*s)[i].at < (*s)[j].at }

func (s *schedule) Swap(i, j int) {
	h := *s
	h[i], h[j] = h[j], h[i]
	h[i].position, h[j].position = i+1, j+1
}

func (s *schedule) Push(x any) {
	t := x.(*timer)
	*s = append(*s, t)
	t.position = len(*s)
}

func (s *schedule) Pop() any {
	last := len(*s) - 1
	t := (*s)[last]
	(*s)[last], *s = nil, (*s)[:last]
	t.position = 0
	return t
}
