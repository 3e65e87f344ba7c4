package forecast

import "time"

const (
	// firstRate is the centre of the prior, in bytes a second: 2 Mbit/s lies
	// midway, in octaves, between a poor 3G link and a fair LTE one.
	firstRate = 250e3
	// opportunity is the least that a radio sends when it serves a phone at all.
	opportunity = 1500
	// radioFrame is the step in which even a steady radio link delivers.
	radioFrame = time.Millisecond
	// maxRadioDelay is the longest wait that may be a radio's and no queue: a grant and two retransmissions.
	// A Tuning with little Slack allows only so many times what passes a radioFrame.
	maxRadioDelay, slackToRadioDelay = 30 * time.Millisecond, 20
	// minStep keeps a step from resting on part of one radio frame.
	minStep = 4 * time.Millisecond

	// temper is what one packet counts for. A radio sends packets in bunches,
	// so they say less than a Poisson process's would.
	temper = 0.45
	// provenMemory is how long the fastest delivery vouches for the link.
	provenMemory = time.Minute
)

// bayes infers the rate from the time that the link had work to do.
//
// A datagram kept the link busy from when it reached the bottleneck, or when
// the one before it left, until it arrived. k packets in a busy time T have the
// likelihood rate^k * exp(-rate*T). Idle time is no evidence, so neither is a
// pause of the sender's, and the engine needs no time-to-next. Silence counts
// only once a datagram shows that it was waiting; until then it is the sender,
// who knows what it sent, that must hold back.
//
// A radio's own delay looks like a queue, and would make any traffic seem to be
// all that the link can carry. But a queue closes up a pause of the sender's,
// and mere delay passes it on. So a short wait that follows a pause counts as
// no news, and the rate comes from the datagrams that were sent close together.
type bayes struct {
	belief belief
	tuning Tuning
	// rate is the forecast, and proven the fastest delivery of late.
	rate, proven float64

	steppedAt, lastArrival, lastQueued time.Duration
	pending                            workload
}

// A workload is the arrivals since the last step.
type workload struct {
	// bytes is what arrived, and served what the link could have sent with it.
	bytes, served float64
	busy          time.Duration
}

// A Tuning sets how bold a Bayes engine is. A value outside its range, or left
// zero, counts as the nearest end of the range.
type Tuning struct {
	// Confidence, from 0.01 to 0.99, is the probability that the link delivers
	// at least the forecast.
	Confidence float64
	// Wander, from 0.01 to 10, is the variance that the logarithm of the link's
	// rate gains in a second.
	Wander float64
	// Headroom, from 1.25 to 16, is how far above the traffic itself a forecast may reach.
	Headroom float64
	// Burst, up to a Tick, is the time over which even a fast link is uneven:
	// arrivals count for at most one packet in each.
	Burst time.Duration
	// Slack, up to a Tick, is how much of each wait is put down to jitter.
	// The allowance for a radio's delay is min(20 × (Slack − 1 ms), 30 ms).
	Slack time.Duration
}

// within also turns NaN into low.
func within(v, low, high float64) float64 {
	if v > low {
		return min(v, high)
	}
	return low
}

// NewBayes returns the engine for links from 20 kbit/s to 20 Gbit/s.
func NewBayes(t Tuning, now time.Duration) Engine {
	t.Confidence, t.Wander, t.Headroom = within(t.Confidence, 0.01, 0.99), within(t.Wander, 0.01, 10), within(t.Headroom, 1.25, 16)
	t.Burst, t.Slack = min(max(t.Burst, 0), Tick), min(max(t.Slack, 0), Tick)
	return &bayes{
		belief: newBelief(firstRate), tuning: t,
		rate: firstRate, proven: firstRate, steppedAt: now, lastArrival: now,
	}
}

func (b *bayes) Observe(a Arrival) {
	if a.Bytes <= 0 {
		return
	}
	gap := max(a.At-b.lastArrival, 0)
	b.lastArrival += gap
	radioDelay := min(slackToRadioDelay*max(b.tuning.Slack-radioFrame, 0), maxRadioDelay)
	slack := b.tuning.Slack + min(max(a.Access, 0), radioDelay)
	waited := max(a.Queued, slack) - slack
	served := a.Bytes
	if waited < gap {
		// It found the queue empty, and would have waited as long had it been full-sized.
		served = max(served, opportunity)
	}
	// The sender's pause is the gap, less what the delay grew by.
	pause := float64(gap) - float64(a.Queued) + float64(b.lastQueued)
	b.lastQueued = a.Queued
	if waited < radioDelay && pause > float64(2*b.timeOnLink(max(served, opportunity))+radioFrame) {
		waited = min(waited, b.timeOnLink(served))
	}
	b.pending.bytes += float64(a.Bytes)
	b.pending.served += float64(served)
	// A long silence is an outage or a sleeping radio, and says little of the rate that follows it.
	b.pending.busy += min(gap, waited, max(maxRadioDelay, 2*b.timeOnLink(opportunity)))
}

// timeOnLink is how long so many bytes take at the forecast rate, up to a second.
func (b *bayes) timeOnLink(bytes int) time.Duration {
	return time.Duration(min(float64(bytes)/b.rate, 1) * float64(time.Second))
}

func (b *bayes) Forecast(time.Duration) (f Forecast) {
	if elapsed := b.lastArrival - b.steppedAt; elapsed >= minStep {
		b.step(elapsed)
		b.steppedAt, b.pending = b.lastArrival, workload{}
	}
	for tick := range f {
		f[tick] = int64(b.rate * float64(tick+1) * Tick.Seconds())
	}
	return f
}

func (b *bayes) step(elapsed time.Duration) {
	e := b.pending
	delivered := e.bytes / elapsed.Seconds()
	seen := e.served / max(e.busy, time.Microsecond).Seconds()
	// An idle spell ages the belief by one tick at most, so a page fetched after
	// a pause starts at the rate of the one before.
	span := min(elapsed, max(e.busy, Tick))
	packets := 1 / (opportunity/(e.served*temper) + float64(b.tuning.Burst)/float64(span))

	b.belief.evolve(span, b.tuning.Wander)
	b.belief.observe(packets, seen, min(seen, b.tuning.Headroom*delivered))
	b.belief.remember(span)

	b.proven = max(b.proven*(1-float64(min(elapsed, time.Second))/float64(provenMemory)), delivered, lowestRate)
	b.rate = min(b.belief.quantile(1-b.tuning.Confidence), b.tuning.Headroom*b.proven)
}
