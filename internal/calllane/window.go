package calllane

import (
	"time"

	"sprouttunnel/internal/congestion/control"
)

const (
	// minRound makes the response the same on all short paths (RFC 9331, section 4.3).
	minRound = 25 * ms
	// alphaGain is DCTCP's g (RFC 8257, section 4.2).
	alphaGain = 1.0 / 16
	// minWindow is TCP's least window.
	minWindow = 2 * control.PacketBytes
	// A window never exceeds what the lane sends in a round times windowHeadroom, plus TCP's first flight.
	windowHeadroom, initialWindow = 2, 10 * control.PacketBytes
)

// A window is the scalable congestion control that ECT(1) promises (RFC 9331, section 4.3).
// As in DCTCP, a round with marks cuts it by half the share of datagrams lately marked,
// and one with a loss halves it. It grows by a packet in each round.
//
// It is enforced as a rate, so that an outage of the reports does not stop a call.
type window struct {
	// bytes may be sent in each round. Zero is no limit: the network has not objected of late.
	bytes float64
	round time.Duration
	alpha float64
	// received and marked count the datagrams of the round that began at roundFrom.
	received, marked int
	roundFrom, cutAt time.Duration
	// paidAt is when the bytes sent so far will have been spread over their share of a round.
	paidAt time.Duration
}

// observe takes the datagrams that a report adds. rate is what the lane has lately sent.
func (w *window) observe(now, rtt time.Duration, rate float64, received, marked, lost int) {
	w.round = max(rtt, minRound)
	w.received, w.marked = w.received+received, w.marked+marked
	most := windowHeadroom*rate*w.round.Seconds() + initialWindow
	if now-w.roundFrom >= w.round && w.received > 0 {
		w.alpha += alphaGain * (min(float64(w.marked)/float64(w.received), 1) - w.alpha)
		w.received, w.marked, w.roundFrom = 0, 0, now
		if w.bytes += control.PacketBytes; w.bytes > most || w.bytes < minWindow {
			w.bytes = 0
		}
	}
	if marked+lost <= 0 || now-w.cutAt < w.round {
		return
	}
	if w.bytes == 0 {
		w.bytes = most
	}
	cut := max(w.alpha, alphaGain) / 2
	if lost > 0 {
		cut = 0.5
	}
	w.bytes, w.cutAt = max(w.bytes*(1-cut), minWindow), now
}

func (w *window) sent(now time.Duration, bytes int) {
	if w.bytes > 0 {
		w.paidAt = max(w.paidAt, now) + time.Duration(float64(bytes)/w.bytes*float64(w.round))
	}
}

// sendAt lets a window's worth leave at once.
func (w *window) sendAt(now time.Duration) time.Duration {
	if w.bytes == 0 {
		return now
	}
	return max(w.paidAt-w.round, now)
}

// tight reports whether the window would hold back the bursts of a flow of the given rate.
func (w *window) tight(rate float64) bool {
	return w.bytes > 0 && w.bytes < windowHeadroom*rate*w.round.Seconds()
}
