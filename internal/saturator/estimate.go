package saturator

import (
	"sort"
	"time"
)

const (
	// longestDrySpell is the longest that a sender's own pause can cause, with
	// room for a late timer. A longer one may be an outage that lost the load.
	longestDrySpell = retryAfter + 50*time.Millisecond
	// minBusyShare is the part of the time around a dry spell for which the link
	// must have had work. Below it, a millisecond's rounding would decide the rate.
	minBusyShare = 0.02
)

// fillDrySpells adds what the link could have carried while it waited for the
// next train, going by its rate nearby. The total grows to MaxData at most.
func fillDrySpells(arrivals []Arrival) []Arrival {
	spare := int64(MaxData)
	for _, a := range arrivals {
		spare -= a.Bytes
	}
	filled := make([]Arrival, 0, len(arrivals))
	for i, a := range arrivals {
		if i > 0 && a.Starved > 0 && a.Starved <= longestDrySpell {
			from := arrivals[i-1].At
			perMilli := int64(busyRate(between(arrivals, from-longestDrySpell, a.At+longestDrySpell)) / 1000)
			for at := from + time.Millisecond; at <= min(from+a.Starved, a.At) && perMilli <= spare; at += time.Millisecond {
				filled, spare = append(filled, Arrival{At: at, Bytes: perMilli}), spare-perMilli
			}
		}
		filled = append(filled, a)
	}
	return filled
}

// between returns the arrivals from one time up to, but not including, another.
func between(arrivals []Arrival, from, to time.Duration) []Arrival {
	index := func(at time.Duration) int {
		return sort.Search(len(arrivals), func(i int) bool { return arrivals[i].At >= at })
	}
	return arrivals[index(from):index(max(from, to))]
}

// busyRate is the bytes a second from the first arrival to the last, while the
// link had work. It is 0 if that was too seldom to tell.
func busyRate(arrivals []Arrival) float64 {
	span := arrivals[len(arrivals)-1].At - arrivals[0].At
	busy, bytes := span, int64(0)
	for _, a := range arrivals[1:] {
		busy, bytes = busy-a.Starved, bytes+a.Bytes
	}
	if busy.Seconds() <= minBusyShare*span.Seconds() {
		return 0
	}
	return float64(bytes) / busy.Seconds()
}
