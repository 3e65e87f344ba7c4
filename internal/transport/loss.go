package transport

import (
	"time"

	"sprouttunnel/internal/congestion"
	"sprouttunnel/internal/congestion/control"
	"sprouttunnel/internal/wire"
)

const (
	// lossMemory is how long a finding about loss stands. Rarer losses than that cost TCP little.
	lossMemory = 30 * time.Second
	// lossSpacing is the datagrams before a loss that must have arrived for it to
	// look like chance. A policer drops more densely.
	lossSpacing = 8
	// randomLossRun such losses in a row show that a path loses at random.
	randomLossRun = 2
	// codelInterval is how long a queue must stand before CoDel drops from it (RFC 8289).
	codelInterval = 100 * time.Millisecond
	// maxPacketTime is that of a link of 1 Mbit/s. A slower forecast is more likely a guess or a fade.
	maxPacketTime = 12 * time.Millisecond
)

// A lossWitness is the receiver's view of why datagrams go missing. A full buffer
// or a rival loses them only beside a queue, and a radio at any time.
type lossWitness struct {
	// unbroken counts the datagrams since the last gap, and gapByChance describes that gap.
	unbroken    int
	gapByChance bool
	// byChance is set if such a gap was written off since the last report.
	byChance bool
	// emptyUntil is codelInterval after the last datagram that surely met no queue.
	emptyUntil time.Duration
}

// witnessGap takes the bytes missing before a new datagram that waited for queued.
func (r *receiver) witnessGap(bytes int64, arrived, queued time.Duration) {
	w := &r.witness
	if bytes == 0 {
		w.unbroken++
	} else {
		w.gapByChance, w.unbroken = w.unbroken >= lossSpacing && bytes <= congestion.PacketBytes && r.gapHadNoQueue(arrived, queued), 0
	}
	if queued <= r.access.mean/2+time.Millisecond {
		w.emptyUntil = arrived + codelInterval
	}
}

// gapHadNoQueue judges by the datagrams on either side.
func (r *receiver) gapHadNoQueue(arrived, queued time.Duration) bool {
	packetTime := timeFor(congestion.PacketBytes, control.RateOf(&r.forecast))
	// An empty link still delays by its radio, a frame of two packets, and a timer.
	usual := r.access.mean + 2*min(packetTime, maxPacketTime) + time.Millisecond
	if arrived < r.witness.emptyUntil {
		return min(queued, r.queued) <= usual+r.access.mean // no queue stands, so the rest is the radio's
	}
	return max(queued, r.queued) <= usual
}

func timeFor(bytes int, rate float64) time.Duration {
	return time.Duration(float64(bytes) / max(rate, 1) * float64(time.Second))
}

// A lossRecord is what a sender has concluded from its path's losses.
type lossRecord struct {
	// lossyUntil is when the last loss is forgotten, and randomUntil the finding that loss is random.
	lossyUntil, randomUntil time.Duration
	// run counts the losses in a row that looked like chance.
	run    int
	window lossWindow
}

func (l *lossRecord) random(now time.Duration) bool { return now < l.randomUntil }

func (l *lossRecord) lossy(now time.Duration) bool { return now < l.lossyUntil }

// judge takes every report. hidden says that a backlogged transfer will not see the loss.
func (l *lossRecord) judge(r *congestion.Report, reliable, hidden bool) {
	if r.Now >= l.lossyUntil {
		l.window = lossWindow{}
	}
	// Less than this is the rounding of a lost probe.
	if r.Lost <= wire.LostUnit || reliable {
		return
	}
	l.lossyUntil = r.Now + lossMemory
	if l.run++; !r.ByChance {
		l.run = 0
	}
	switch {
	case r.ByChance && (l.run >= randomLossRun || l.random(r.Now)):
		l.randomUntil, l.window = r.Now+lossMemory, lossWindow{}
	case !r.ByChance && !l.random(r.Now) && hidden:
		l.window.cut(r)
	}
}
