package transport

import (
	"maps"
	"math"
	"slices"
	"time"

	"sprouttunnel/internal/memory"
	"sprouttunnel/internal/wire"
)

const (
	// maxNumberGaps bounds the runs of missing packets that are waited for. Paths
	// of different delay leave one for each turn that the slower takes.
	maxNumberGaps = 4096
	// maxIdleHeld is the most packets for which nearly empty maps keep room. A map never shrinks.
	maxIdleHeld = 1024
	// maxNumber keeps the gaps in order. Only a peer that skips ahead for hours gets there.
	maxNumber = math.MaxInt64 - 1<<wire.NumberBits
)

// A resequencer receives numbered packets. It delivers each at most once, and
// after the one that it follows, unless that has been given up.
type resequencer struct {
	// Below end, every number has arrived or been given up, but for those in gaps.
	end  int64
	gaps gapList
	// held are the packets that wait, by number, and followers their numbers by
	// the number that each waits for.
	held      map[int64]*buffer
	followers map[int64]int64
	peakHeld  int
	memory    memory.Account

	// mark is what end was at markAt.
	mark   int64
	markAt time.Duration
	// sackUntil is when the sender can have no more use for a selective acknowledgement.
	sackUntil             time.Duration
	duplicates, recovered uint64
}

func (r *resequencer) add(now time.Duration, n wire.Numbered, deliver func([]byte)) {
	r.sackUntil = now + 2*maxRepairAge
	number := r.unwrap(n.Number)
	if number > r.end {
		r.gaps = append(r.gaps, wire.Range{From: r.end, To: number})
	}
	if number >= r.end {
		r.end = number + 1
	} else if r.gaps.fill(wire.Range{From: number, To: number + 1}) {
		r.recovered++
	} else {
		r.duplicates++
		return
	}
	if leader := number - int64(n.Follows); r.mustWaitFor(leader) && len(n.Packet) <= maxFrame {
		r.hold(number, leader, n.Packet)
	} else {
		deliver(n.Packet)
		r.release(number, deliver)
	}
	r.giveUp(r.end-maxUnacked, deliver) // the sender keeps none that far behind
	// Giving up half at a time keeps the work for each packet small.
	for len(r.gaps) > maxNumberGaps || !r.memory.Covered() {
		r.giveUp(r.gaps[len(r.gaps)/2].To, deliver)
	}
}

func (r *resequencer) unwrap(number uint32) int64 {
	return min(wire.Unwrap(number, wire.NumberBits, r.end), maxNumber)
}

// mustWaitFor reports whether a packet is yet to be delivered. Only one may wait for it.
func (r *resequencer) mustWaitFor(number int64) bool {
	if len(r.gaps) == 0 {
		return false
	}
	_, missing := r.gaps.find(wire.Range{From: number, To: number + 1})
	_, followed := r.followers[number]
	return (missing || r.held[number] != nil) && !followed
}

func (r *resequencer) hold(number, leader int64, packet []byte) {
	if r.held == nil {
		r.held, r.followers = map[int64]*buffer{}, map[int64]int64{}
	}
	b := newBuffer(&r.memory, len(packet))
	b.data = append(b.data, packet...)
	r.held[number], r.followers[leader] = b, number
	r.peakHeld = max(r.peakHeld, len(r.held))
}

// release delivers the chain of packets that waits for leader.
func (r *resequencer) release(leader int64, deliver func([]byte)) {
	for number, ok := r.followers[leader]; ok; number, ok = r.followers[leader] {
		b := r.held[number]
		delete(r.followers, leader)
		delete(r.held, number)
		deliver(b.data)
		b.free(&r.memory)
		leader = number
	}
	if r.peakHeld > maxIdleHeld && len(r.held) < r.peakHeld/8 {
		r.held, r.followers, r.peakHeld = maps.Collect(maps.All(r.held)), maps.Collect(maps.All(r.followers)), len(r.held)
	}
}

// onSkip takes the sender's notice that it has abandoned the packets below first.
func (r *resequencer) onSkip(now time.Duration, first uint32, deliver func([]byte)) {
	r.sackUntil = now + 2*maxRepairAge
	r.giveUp(r.unwrap(first), deliver)
}

// giveUp stops waiting for the packets below first.
func (r *resequencer) giveUp(first int64, deliver func([]byte)) {
	r.end = max(r.end, first)
	if len(r.gaps) == 0 || r.gaps[0].From >= first {
		return
	}
	from := r.gaps[0].From
	r.gaps.dropBelow(first)
	// Search the shorter of the numbers passed and the packets held. All lie within
	// maxUnacked numbers, so a peer cannot make both long for many steps.
	if first-from <= int64(len(r.followers)) {
		for leader := from; leader < first; leader++ {
			r.release(leader, deliver)
		}
		return
	}
	var leaders []int64
	for leader := range r.followers {
		if leader < first {
			leaders = append(leaders, leader)
		}
	}
	slices.Sort(leaders)
	for _, leader := range leaders {
		r.release(leader, deliver)
	}
}

// expire gives up on packets that the sender no longer has, in case its notice of that is lost.
func (r *resequencer) expire(now time.Duration, deliver func([]byte)) {
	if len(r.gaps) == 0 || now-r.markAt >= maxRepairAge {
		r.giveUp(r.mark, deliver)
		r.mark, r.markAt = r.end, now
	}
}

// discardAt returns when the packets that are held become useless, if nothing more arrives.
func (r *resequencer) discardAt() time.Duration {
	if len(r.held) == 0 {
		return never
	}
	return r.markAt + dormantAfter
}

// appendSack appends a selective acknowledgement, unless no numbered packet has come lately.
func (r *resequencer) appendSack(now time.Duration, b []byte) []byte {
	if now >= r.sackUntil {
		return b
	}
	return wire.AppendReceipt(b, r.gaps, r.end)
}
