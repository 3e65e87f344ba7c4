package sprout

import (
	"math"
	"time"

	"sprouttunnel/forecast"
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
	deliveryMemory  = 300 * ms
	// maxRiseRounds lets the rate grow by 3% in each round trip of the longest paths.
	maxRiseRounds = 30
)

// A path is the sender's estimate of the link, as of the last report.
type path struct {
	// forecast is the receiver's, and rate what the sender counts on. sustained is
	// that rate over the last seconds in which the link was filled.
	forecast, rate, sustained float64
	delivered                 float64
	// These are the report's fields of the same names.
	minRTT, cut, queued, overdue, stalled, access time.Duration
	reportedAt                                    time.Duration
	// radio is set once packets have waited on an empty link, as they do for a base station's grants.
	radio bool
}

func newPath(now time.Duration) path {
	return path{forecast: initialRate, rate: initialRate, sustained: initialRate, minRTT: initialRTT, cut: now - initialRTT, reportedAt: now}
}

// update takes a report, and returns the time that it stands for.
func (p *path) update(r *control.Report) (elapsed time.Duration) {
	memory := max(deliveryMemory, r.Queued/2)
	p.delivered = p.delivered*math.Exp(-ratio(r.Now-p.reportedAt, memory)) + float64(r.Received)/memory.Seconds()
	elapsed, p.reportedAt, p.forecast = min(r.Now-p.reportedAt, maxSleep), r.Now, forecastRate(r)
	p.minRTT, p.cut, p.queued, p.overdue, p.stalled, p.access = r.MinRTT, r.Cut, r.Queued, r.Overdue, r.Stalled, r.Access
	p.radio = p.radio || max(r.Access, r.AccessBack) > minSleep
	return elapsed
}

// follow moves the rate to a target that comes from the forecast, which is only a lower bound unless the sender filled the link.
func (p *path) follow(target float64, filled bool, elapsed time.Duration) {
	// On a long path an error goes unchecked for long, so a rate above the sustained one is believed slowly.
	length := ratio(p.minRTT, initialRTT)
	rise := max(scale(p.minRTT, min(length*length, maxRiseRounds)), minSleep)
	p.rate = min(target, max(p.rate, p.sustained)*(1+ratio(elapsed, rise)))
	if p.rate > p.sustained {
		p.sustained += (p.rate - p.sustained) * ratio(elapsed, max(rise, forecast.Life))
	} else if filled {
		p.sustained += (p.rate - p.sustained) * ratio(elapsed, sustainedMemory)
	}
}

// followDelivery makes the rate what has been delivered of late. Behind a rival's
// queue the forecast lies far below that, and a share once lost is slow to win back.
func (p *path) followDelivery(elapsed time.Duration) {
	p.rate = max(p.delivered, p.forecast)
	p.sustained = max(p.sustained+(p.rate-p.sustained)*ratio(elapsed, sustainedMemory), p.rate)
}

func forecastRate(r *control.Report) float64 { return max(control.RateOf(&r.Forecast), minRate) }

// lateness is how much older than it must be the last report is.
func (p *path) lateness(now time.Duration) time.Duration { return max(now-p.cut-p.minRTT, 0) }

// silence is how long no report has come. Reports that only queue on their way back are late, but keep coming.
func (p *path) silence(now time.Duration) time.Duration {
	return min(now-p.reportedAt, p.lateness(now))
}

// noise is how far a delay varies on an empty path: by the access delay, a packet ahead, and both ends' timers.
// Beside a rival the packet time is that of our share, so only a little of it counts.
func (p *path) noise() time.Duration { return p.access + min(p.packetTime(), 2*minSleep) + 2*minSleep }

// packetTime is how long a full packet usually takes.
func (p *path) packetTime() time.Duration { return seconds(control.PacketBytes / p.sustained) }

func seconds(s float64) time.Duration                     { return time.Duration(s * float64(time.Second)) }
func ratio(a, b time.Duration) float64                    { return float64(a) / float64(b) }
func scale(d time.Duration, factor float64) time.Duration { return time.Duration(float64(d) * factor) }
