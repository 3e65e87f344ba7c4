package transport

import (
	"cmp"
	"time"

	"sprouttunnel/internal/wire"
)

const (
	// joinTime covers the handshake and first reports of a path with a round trip of half a second.
	joinTime = 2 * time.Second
	// While a bond has a path yet to fill, a drop would end TCP's slow start too soon. So the fair
	// queue holds what the others carry in joinTime, up to the window of 50 Mbit/s over 160 ms.
	maxStartupQueue = 1e6
)

// A survey holds the paths, and what they amount to as a whole.
type survey struct {
	paths []*Path
	// repair is Config.Repair.
	repair bool
	// activeAt is when a packet was last queued or a datagram arrived.
	activeAt time.Duration
	// joiningUntil is when to stop waiting for a path that is joining the bond.
	joiningUntil time.Duration

	// inUse counts the paths that are not on standby, and bulkPaths those that may carry everything.
	inUse, bulkPaths int
	// busiest is the bulk path on which the most arrives.
	busiest *Path
}

// bonded reports whether a transfer is spread over several paths, or soon will be.
func (s *survey) bonded(now time.Duration) bool { return s.bulkPaths > 1 || now < s.joiningUntil }

// numbers reports whether the packets that p takes now could need repair.
// A clean link that works alone is spared the bytes and the copying. If its loss
// may be congestion, a transfer must see it and slow down, unless the tunnel does that for it.
func (s *survey) numbers(p *Path, now time.Duration) bool {
	return s.repair && (s.bonded(now) || p.losses.Random(now) || p.out.status.Outweighed || p.trimmed(now))
}

// largestUnsplit returns the largest packet that every bulk path carries in one datagram.
func (s *survey) largestUnsplit(now time.Duration) int {
	fit := MTU
	for _, p := range s.paths {
		if !p.role.use.carriesAll() {
			continue
		}
		room := p.mtu.expected() - wire.HeaderBytes
		if s.numbers(p, now) {
			room -= wire.NumberedOverhead
		}
		fit = min(fit, room)
	}
	return fit
}

// recount counts the paths by use, and marks those that are too slow for transfers.
func (s *survey) recount() {
	s.inUse, s.bulkPaths, s.busiest = 0, 0, nil
	var fastest, mostReceived float64
	for _, p := range s.paths {
		if p.role.use != Standby {
			s.inUse++
		}
		if !p.role.use.carriesAll() {
			continue
		}
		if s.bulkPaths++; !p.out.stalled(p.polledAt) {
			fastest = max(fastest, p.out.status.Rate)
		}
		if received := p.in.receivedRate.rate(p.polledAt); received >= mostReceived {
			s.busiest, mostReceived = p, received
		}
	}
	for _, p := range s.paths {
		p.role.compare(p.polledAt, &p.out, fastest)
	}
}

// capacity returns the rate that the paths deliver, and the bytes that may wait for them.
func (s *survey) capacity() (rate float64, queueLimit int) {
	var all, working, forCalls, limit float64
	starting := s.activeAt < s.joiningUntil
	for _, p := range s.paths {
		status := &p.out.status
		capacity, works := status.Rate+status.Spare, s.inUse == 1 || !p.out.stalled(p.polledAt)
		if p.lane.inUse() {
			// The main lane's forecast is what the calls leave. With no transfer it is only a guess.
			calls := p.lane.sentRate.rate(p.polledAt)
			capacity = max(capacity+calls, 2*calls)
		}
		if p.role.use == RealTime && works {
			forCalls = max(forCalls, capacity)
		}
		if !p.role.use.carriesAll() {
			continue
		}
		if all += capacity; works {
			working += capacity
		}
		if limit += float64(status.QueueLimit); s.numbers(p, p.polledAt) {
			// A transfer needs a round trip more in its window to ride out a repair.
			limit += status.Rate * p.out.minRTT().Seconds()
		}
		starting = starting || (s.bulkPaths > 1 && status.Startup)
	}
	if starting {
		limit = max(limit, min(all*joinTime.Seconds(), maxStartupQueue))
	}
	// A call must keep its priority while its second path is the only one that works.
	return cmp.Or(working, forCalls, all), int(min(limit, 1<<30))
}
