// Package horizon refuses a path's datagrams that arrive very late.
package horizon

import (
	"time"

	"sprouttunnel/internal/transport"
)

// A Horizon moves on in steps of this much time or this many datagrams. It
// trails the newest datagram by one step to two.
const (
	Interval      = time.Second
	stepDatagrams = transport.MaxOvertaken / 2
)

// A Horizon refuses datagrams that later ones overtook long ago. The replay
// window cannot: it knows neither time nor other keys. A plaintext carries only
// the low bits of counts and times, so a very late one would pass for a new one.
//
// A position is a datagram's place in the order of sealing, across keys.
type Horizon struct {
	// floor is the least position admitted, and next what it becomes at the next step.
	floor, next, newest uint64
	steppedAt, newestAt time.Duration
	sinceStep           int
}

// Admit reports whether a datagram is recent enough, and if so counts it.
func (h *Horizon) Admit(now time.Duration, position uint64) bool {
	if now-h.newestAt >= Interval {
		h.next = h.newest
	}
	if now-h.steppedAt >= Interval || h.sinceStep >= stepDatagrams {
		h.floor, h.next, h.steppedAt, h.sinceStep = h.next, h.newest, now, 0
	}
	if position < h.floor {
		return false
	}
	h.sinceStep++
	if position > h.newest {
		h.newest, h.newestAt = position, now
	}
	return true
}
