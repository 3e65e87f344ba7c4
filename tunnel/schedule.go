package tunnel

import (
	"container/heap"
	"time"

	"sprouttunnel/internal/congestion"
)

// An alarm is one peer's place in one loop's schedule.
type alarm struct {
	peer *peer
	at   time.Duration
	// position is the alarm's index in the schedule plus one, or 0 when unset.
	position int
	// pending is true while the peer is on the loop's list to be served.
	pending bool
	usage   usage
}

// A schedule is a heap of alarms, the earliest first.
type schedule []*alarm

// set moves an alarm to at; congestion.Never removes it.
func (s *schedule) set(a *alarm, at time.Duration) {
	a.at = at
	switch {
	case a.position != 0 && at == congestion.Never:
		heap.Remove(s, a.position-1)
	case a.position != 0:
		heap.Fix(s, a.position-1)
	case at != congestion.Never:
		heap.Push(s, a)
	}
}

// next returns the time of the earliest alarm.
func (s *schedule) next() time.Duration {
	if len(*s) == 0 {
		return congestion.Never
	}
	return (*s)[0].at
}

// takeDue removes and returns an alarm that is due, or nil.
func (s *schedule) takeDue(now time.Duration) *alarm {
	if s.next() > now {
		return nil
	}
	return heap.Pop(s).(*alarm)
}

func (s *schedule) Len() int           { return len(*s) }
func (s *schedule) Less(i, j int) bool { return (*s)[i].at < (*s)[j].at }

func (s *schedule) Swap(i, j int) {
	h := *s
	h[i], h[j] = h[j], h[i]
	h[i].position, h[j].position = i+1, j+1
}

func (s *schedule) Push(x any) {
	a := x.(*alarm)
	*s = append(*s, a)
	a.position = len(*s)
}

func (s *schedule) Pop() any {
	last := len(*s) - 1
	a := (*s)[last]
	(*s)[last], *s = nil, (*s)[:last]
	a.position = 0
	return a
}
