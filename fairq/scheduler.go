package fairq

// quantum is a flow's turn in a round: one full packet, as in RFC 8290.
const quantum = MaxPacket

// A scheduler chooses the flow to serve.
type scheduler struct {
	// priority, fresh and old are served in that order. A flow that empties waits
	// out its turn on old, so that it cannot be fresh again at once.
	priority, fresh, old, idle flowList
	admission
}

// place schedules a flow that has just been given a packet.
func (s *scheduler) place(f *flow, wasEmpty bool) {
	switch {
	case f.hasPriority() && (wasEmpty || f.list != &s.priority):
		f.deficit = quantum
		s.priority.take(f)
	case f.class == onTrial && f.list != &s.fresh, wasEmpty && f.list != &s.old:
		f.deficit = quantum
		s.fresh.take(f)
	}
}

func (s *scheduler) deactivate(f *flow) {
	if f.list == &s.priority {
		s.idle.take(f)
	} else if f.list == &s.fresh {
		s.old.take(f)
	}
}

// pick returns the flow whose turn it is. Some flow must have a packet.
func (s *scheduler) pick() *flow {
	for {
		f := s.priority.first
		if f == nil {
			f = s.fresh.first
		}
		if f == nil {
			f = s.old.first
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
	if f.deficit += quantum; f.list == &s.priority && f.hasPriority() || f.class == onTrial {
		f.list.take(f)
	} else {
		s.old.take(f)
	}
}
