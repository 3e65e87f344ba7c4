package congestion

import "time"

const (
	// The usual rate follows the forecast up within usualRise, and down within
	// usualFall, so that a fade does not empty the fair queue.
	usualRise = 200 * time.Millisecond
	usualFall = 3 * time.Second
	// silenceMemory is the time over which the link's unevenness is averaged.
	silenceMemory = 8 * time.Second
	// outageSilence is where unevenness ends and an outage begins.
	outageSilence = 100 * time.Millisecond
	// longestReportGap keeps idle time, which says nothing, out of the averages.
	longestReportGap = 50 * time.Millisecond
)

// A gauge is the sender's view of the link. Rates are in bytes a second.
type gauge struct {
	// rate is the latest forecast.
	rate, usual float64
	// silence is how long the link had, at the last report, delivered nothing
	// although it had work. usualSilence is its average, in seconds.
	silence      time.Duration
	usualSilence float64

	// at is when the last report came, and servedAt when the link last
	// delivered, on the clock of Report.Cut.
	at, servedAt time.Duration
}

// update takes a report. With hold, the usual rate does not fall.
func (g *gauge) update(r *Report, hold bool) {
	elapsed := min(max(r.Now-g.at, 0), longestReportGap)
	g.at = r.Now
	g.rate = max(RateOf(&r.Forecast), slowestRate)
	if g.rate > g.usual {
		g.usual += (g.rate - g.usual) * ratio(elapsed, usualRise)
	} else if !hold {
		g.usual += (g.rate - g.usual) * ratio(elapsed, usualFall)
	}
	if r.RTT > 0 {
		g.servedAt = r.SentAt + r.Queued
	}
	g.silence = max(min(r.Cut-g.servedAt, r.Overdue), 0)
	g.usualSilence += (min(g.silence, outageSilence).Seconds() - g.usualSilence) * ratio(elapsed, silenceMemory)
}

// packetTime is how long a full packet usually takes.
func (g *gauge) packetTime() time.Duration { return seconds(PacketBytes / g.usual) }
