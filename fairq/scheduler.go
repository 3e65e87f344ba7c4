package fairq

import "cmp"

// quantum is a flow's turn in a round: one full packet, as in RFC 8290.
const quantum = MaxPacket

// A scheduler chooses the flow to serve.
type scheduler struct {
	// calls, priority, fresh and old are served in that order. A flow that empties waits
	// out its turn on old, so that it cannot be fresh again at once.
	calls, priority, fresh, old, idle flowList
	background                        background
	admission
}

// place schedules a flow that has just been given a packet.
func (s *scheduler) place(f *flow, wasEmpty bool) {
	switch {
	case f.inBackground:
		if wasEmpty {
			f.deficit = quantum
			s.background.waiting.take(f)
		}
	case f.hasPriority() && (wasEmpty || !s.goesFirst(f)):
		f.deficit = quantum
		s.listFor(f).take(f)
	case f.class == onTrial && f.list != &s.fresh, wasEmpty && f.list != &s.old:
		f.deficit = quantum
		s.fresh.take(f)
	}
}

// goesFirst reports whether a flow is scheduled ahead of bulk flows.
func (s *scheduler) goesFirst(f *flow) bool { return f.list == &s.calls || f.list == &s.priority }

// listFor returns where a flow waits for its next turn.
func (s *scheduler) listFor(f *flow) *flowList {
	switch {
	case f.inBackground:
		return &s.background.waiting
	case f.isCall():
		return &s.calls
	case f.hasPriority():
		return &s.priority
	default:
		return &s.old
	}
}

func (s *scheduler) deactivate(f *flow) {
	if s.goesFirst(f) || f.inBackground {
		s.idle.take(f)
	} else if f.list == &s.fresh {
		s.old.take(f)
	}
}

// pick returns the flow whose turn it is. Some flow must have a packet.
func (s *scheduler) pick() *flow {
	for {
		f := cmp.Or(s.calls.first, s.priority.first, s.fresh.first, s.old.first, s.background.waiting.first)
		if s.background.isDue() {
			f = cmp.Or(s.calls.first, s.priority.first, s.background.waiting.first, f)
		}
		switch {
		case f.head == nil:
			s.idle.take(f)
		case f.deficit > 0:
			return f
		default:
			s.endTurn(f)
		}
	}
}

func (s *scheduler) endTurn(f *flow) {
	if f.deficit += quantum; f.class == onTrial {
		f.list.take(f)
	} else {
		s.listFor(f).take(f)
	}
}
