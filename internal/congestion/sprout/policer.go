package sprout

import (
	"math"
	"time"

	"sprouttunnel/forecast"
	"sprouttunnel/internal/congestion/control"
)

const (
	// toleratedLoss is the loss that a call conceals, and that needs no response.
	toleratedLoss = 0.01
	// maxPolicedQueue is the delay past which loss is a full buffer's, perhaps filled by a rival.
	maxPolicedQueue = 15 * ms
	// policerBackoff takes the limit under a policer's rate, whose bucket flatters the delivery rate.
	policerBackoff = 0.9
	// policerBurst may leave at once under the limit. A late timer would otherwise
	// hold the pace so far below it that a cut proved nothing, and led to the next.
	policerBurst = 10 * ms
	// policerMemory is how long the limit takes to double.
	policerMemory = 10 * time.Second
)

// A policerLimit caps the pace on a path that drops in place of queueing, where
// delay says nothing of the rate. It tells such loss from random loss by
// slowing down: only the first then stops.
type policerLimit struct {
	// rate is the limit, or zero. It grows from cutTo as the cube of the time since cutAt, as Cubic's window does.
	rate, cutTo float64
	cutAt       time.Duration
	// randomLoss is the share that was lost even at a lower rate.
	randomLoss float64
	// excess is the bytes lost of late beyond what is tolerated.
	excess      float64
	round, last lossRound
	// lossBefore is the share lost before the cut, and sinceCut what has been settled since.
	lossBefore float64
	sinceCut   lossRound
}

// A lossRound is what the reports of at least a round trip settled.
type lossRound struct {
	from, to       time.Duration
	received, lost float64
	lossy          bool
}

func (r *lossRound) add(report *control.Report) {
	r.to, r.received, r.lost = report.Now, r.received+float64(report.Received), r.lost+float64(report.Lost)
}

func (r *lossRound) rate() float64 { return r.received / max(r.to-r.from, forecast.Life).Seconds() }
func (r *lossRound) loss() float64 { return r.lost / (r.received + r.lost) }

func (p *policerLimit) limit() float64 {
	if p.rate == 0 {
		return math.Inf(1)
	}
	return p.rate
}

func (p *policerLimit) observe(r *control.Report) {
	if age := ratio(r.Now-p.cutAt, policerMemory); age > 2 {
		p.rate = 0
	} else if p.rate > 0 {
		p.rate = p.cutTo * (1 + age*age*age)
	}
	// After a cut, the policer's bucket needs a moment to refill.
	if p.rate > 0 && r.Cut < p.cutAt+forecast.Life {
		p.round, p.sinceCut = lossRound{from: r.Now}, lossRound{from: r.Now}
		return
	}
	if r.Queued <= maxPolicedQueue {
		p.excess += float64(r.Lost)
	}
	p.excess = max(p.excess-(toleratedLoss+2*p.randomLoss)*float64(r.Received+r.Lost), 0)
	p.round.add(r)
	p.sinceCut.add(r)
	if r.Now-p.round.from >= max(forecast.Life, r.MinRTT) && p.round.received >= initialWindow {
		p.endRound(r.Now)
	}
}

// cutHasFailed reports whether the loss goes on although the limit holds the
// pace under what the link delivered before.
func (p *policerLimit) cutHasFailed() bool {
	loss := p.sinceCut.loss()
	held := p.sinceCut.rate()/(1-loss) > policerBackoff*p.cutTo && p.rate < p.cutTo/policerBackoff
	return held && loss > max(toleratedLoss, p.lossBefore/2)/2
}

// policedRate judges by a lossy round. Under a limit the policer's bucket has
// refilled and flatters that round, so the time since the cut caps the answer.
func (p *policerLimit) policedRate(round lossRound) float64 {
	if p.rate == 0 {
		return round.rate()
	}
	return min(round.rate(), max(p.sinceCut.rate(), p.cutTo/policerBackoff))
}

func (p *policerLimit) endRound(now time.Duration) {
	round, last := p.round, p.last
	// Fewer lost packets than this could be chance.
	round.lossy = p.excess > 3*control.PacketBytes
	p.round, p.last = lossRound{from: now}, round
	switch {
	case !round.lossy:
		// It fades, so that the finding is put to the test again now and then.
		p.randomLoss *= max(1-ratio(round.to-round.from, 2*policerMemory), 0)
		return
	case p.rate > 0 && p.cutHasFailed():
		p.rate, p.randomLoss, p.last.lossy = 0, p.sinceCut.loss(), false
	// An outage loses much too, but a policer goes on delivering at an even rate.
	case (p.rate > 0 || last.lossy) && 2*min(round.rate(), last.rate()) > max(round.rate(), last.rate()):
		p.cutTo, p.cutAt = policerBackoff*p.policedRate(round)/(1-p.randomLoss), now
		p.rate, p.lossBefore, p.sinceCut = p.cutTo, round.loss(), lossRound{from: now}
	}
	p.excess = 0
}
