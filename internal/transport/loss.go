package transport

import (
	"math"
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
	// maxPacketTime is that of a link of 1 Mbit/s. A slower forecast is more likely a guess or a fade.
	maxPacketTime = 12 * time.Millisecond
	// Cubic's constants (RFC 9438): the cut, and the packets a second cubed by which the window grows.
	lossBackoff = 0.7
	lossGrowth  = 0.4
)

// A lossWitness is the receiver's view of why datagrams go missing. A full buffer
// or a rival loses them only beside a queue, and a radio at any time.
type lossWitness struct {
	// unbroken counts the datagrams since the last gap, and gapByChance describes that gap.
	unbroken    int
	gapByChance bool
	// byChance is set if such a gap was written off since the last report.
	byChance bool
}

// witnessGap takes the bytes missing before a new datagram that waited for queued.
func (r *receiver) witnessGap(bytes int64, queued time.Duration) {
	w := &r.witness
	if bytes == 0 {
		w.unbroken++
		return
	}
	packetTime := timeFor(congestion.PacketBytes, control.RateOf(&r.forecast))
	// An empty link still delays by its radio, a frame of two packets, and a timer.
	empty := max(queued, r.queued) <= r.access.mean+2*min(packetTime, maxPacketTime)+time.Millisecond
	w.gapByChance, w.unbroken = empty && w.unbroken >= lossSpacing && bytes <= congestion.PacketBytes, 0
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

// onLoss takes a report of loss.
func (p *Path) onLoss(r *congestion.Report, byChance bool) {
	l := &p.out.losses
	// Less than this is the rounding of a lost probe.
	if r.Lost <= wire.LostUnit || p.reliable {
		return
	}
	l.lossyUntil = r.Now + lossMemory
	if l.run++; !byChance {
		l.run = 0
	}
	switch {
	case byChance && (l.run >= randomLossRun || l.random(r.Now)):
		l.randomUntil, l.window = r.Now+lossMemory, lossWindow{}
	case !byChance && !l.random(r.Now) && !p.showsLoss(r.Now) && p.conn.queue.Bytes() > 0:
		l.window.cut(r)
	}
}

// showsLoss reports whether a transfer must see the path's losses, because they
// may be congestion. Only the fastest path slows a transfer so. A slower one
// would drag it down to its own rate, and slows itself with a lossWindow.
func (p *Path) showsLoss(now time.Duration) bool {
	for _, other := range p.conn.paths {
		if other.use.carriesAll() && other.out.status.Rate > p.out.status.Rate {
			return false
		}
	}
	return !p.out.losses.random(now)
}

// A lossWindow answers congestion as Cubic does, on a path whose losses are repaired.
type lossWindow struct {
	// peak is the bytes that were in flight at cutAt, or zero.
	peak  float64
	cutAt time.Duration
}

// cut takes a report of loss. Losses from before the last cut are part of the same event.
func (w *lossWindow) cut(r *congestion.Report) {
	if w.peak == 0 || r.Cut-2*reorderSpan > w.cutAt {
		w.peak, w.cutAt = min(float64(r.InFlight+r.Received+r.Lost), w.limit(r.Now, r.MinRTT)), r.Now
	}
}

// limit returns the bytes that may be in flight.
func (w *lossWindow) limit(now, rtt time.Duration) float64 {
	if w.peak == 0 {
		return math.Inf(1)
	}
	age, peak := (now - w.cutAt).Seconds(), w.peak/congestion.PacketBytes
	t := age - math.Cbrt(peak*(1-lossBackoff)/lossGrowth)
	reno := lossBackoff*peak + 3*(1-lossBackoff)/(1+lossBackoff)*age/rtt.Seconds()
	return max(peak+lossGrowth*t*t*t, reno, 2) * congestion.PacketBytes
}
