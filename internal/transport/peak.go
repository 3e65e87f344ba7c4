package transport

import "time"

// A peakSlot of 2^28 ns is 268 ms, so four whole ones and the present one cover a second.
const peakSlotBits, peakSlots = 28, 5

// A peak remembers the longest delay of the last second or a little more. Only Stats reads it.
type peak [peakSlots]struct {
	slot  int64
	delay time.Duration
}

func (p *peak) add(now, delay time.Duration) {
	slot := int64(now >> peakSlotBits)
	if s := &p[uint64(slot)%peakSlots]; s.slot != slot || delay > s.delay {
		s.slot, s.delay = slot, delay
	}
}

func (p *peak) at(now time.Duration) (longest time.Duration) {
	for _, s := range p {
		if int64(now>>peakSlotBits)-s.slot < peakSlots {
			longest = max(longest, s.delay)
		}
	}
	return longest
}
