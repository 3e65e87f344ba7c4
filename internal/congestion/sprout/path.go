package sprout

import (
	"time"

	"sprouttunnel/internal/congestion/control"
)

const (
	// initialRate and initialRTT stand in until the first report.
	initialRate = 250e3
	initialRTT  = 40 * ms
	// minRate keeps every division finite: one packet in 300 ms.
	minRate = 5000.0
	// sustainedMemory is how long the sustained rate takes to follow the forecast
	// down, so that a fade does not empty the fair queue.
	sustainedMemory = 3 * time.Second
)

// A path is the sender's estimate of the link, as of the last report.
type path struct {
	// rate is the forecast. sustained is the link's rate over the last seconds in which it was filled.
	rate, sustained float64
	// These are the report's fields of the same names.
	minRTT, cut, queued, overdue, access, returnAccess time.Duration
	reportedAt                                         time.Duration
}

func newPath(now time.Duration) path {
	return path{rate: initialRate, sustained: initialRate, minRTT: initialRTT, cut: now - initialRTT, reportedAt: now}
}

// update takes a report. The forecast is only a lower bound unless the sender filled the link.
func (p *path) update(r *control.Report, filled bool) {
	elapsed := min(r.Now-p.reportedAt, maxSleep)
	p.reportedAt, p.rate = r.Now, max(control.RateOf(&r.Forecast), minRate)
	p.minRTT, p.cut, p.queued, p.overdue, p.access, p.returnAccess = r.MinRTT, r.Cut, r.Queued, r.Overdue, r.Access, r.ReturnAccess
	if p.rate > p.sustained {
		p.sustained += (p.rate - p.sustained) * ratio(elapsed, 200*ms)
	} else if filled {
		p.sustained += (p.rate - p.sustained) * ratio(elapsed, sustainedMemory)
	}
}

// lateness is how much older than it must be the last report is.
func (p *path) lateness(now time.Duration) time.Duration { return max(now-p.cut-p.minRTT, 0) }

// noise is how far a delay varies on an empty path: by the access delay, a packet ahead, and both ends' timers.
func (p *path) noise() time.Duration { return p.access + p.packetTime() + 2*minSleep }

// packetTime is how long a full packet usually takes.
func (p *path) packetTime() time.Duration { return seconds(control.PacketBytes / p.sustained) }

func seconds(s float64) time.Duration                     { return time.Duration(s * float64(time.Second)) }
func ratio(a, b time.Duration) float64                    { return float64(a) / float64(b) }
func scale(d time.Duration, factor float64) time.Duration { return time.Duration(float64(d) * factor) }
