package links

import (
	"cmp"
	"slices"
	"time"
)

const (
	// A sample covers at least sampleTime and sampleBytes, which is about ten small datagrams.
	sampleTime, sampleBytes = 500 * time.Millisecond, 1500
	// A verdict needs all but one of the last sampleCount samples to agree, so
	// that a fade or a burst of loss decides nothing and a move still takes under 5 s.
	sampleCount = 6
	// sampleMemory is the pause after which earlier samples no longer count.
	sampleMemory = 30 * time.Second

	// lossCost converts loss to delay: losing a tenth of round trips counts as 200 ms.
	lossCost = 2 * time.Second
	// poorCost is where a conversation starts to suffer (ITU-T G.114 allows 300 ms there and back).
	poorCost = 250 * time.Millisecond
	// costMargin is a difference between paths that is not worth a move.
	costMargin = 100 * time.Millisecond

	// A transfer fills a path if packets of over transferPacket bytes on average wait for fullShare of the time.
	transferPacket, fullShare = 500, 0.8
	// slowRate is 1 Mbit/s. A full path that delivers less is worth the cost of trying another.
	slowRate = 125e3
	// policedLoss is more than a full queue loses under a controller that watches delay.
	policedLoss = 0.02
)

// A Reading is the transport's running totals for a path, and its latest round trips.
type Reading struct {
	Up, Down Totals
	// RTT includes the network's queues, and MinRTT does not.
	RTT, MinRTT time.Duration
}

// Totals describe one direction.
type Totals struct {
	// Delivered and Lost are bytes.
	Delivered, Lost, Packets int64
	// Backlogged is the time for which the sender had more to send.
	Backlogged time.Duration
}

func (t Totals) since(start Totals) Totals {
	return Totals{max(t.Delivered-start.Delivered, 0), max(t.Lost-start.Lost, 0), t.Packets - start.Packets, t.Backlogged - start.Backlogged}
}

func (t Totals) passed() float64 { return 1 - float64(t.Lost)/float64(max(t.Delivered+t.Lost, 1)) }

func (t Totals) full(span time.Duration) bool {
	return float64(t.Backlogged) >= fullShare*float64(span) && t.Delivered+t.Lost > transferPacket*t.Packets
}

// A quality is how well a path has served over some time.
type quality struct {
	// loss is the share of round trips that fail.
	loss  float64
	delay time.Duration
	// rate is the bytes a second delivered in the busier direction, and full says that a transfer wanted more.
	rate float64
	full bool
}

// cost puts loss and delay on one scale.
func (q quality) cost() time.Duration { return q.delay + time.Duration(q.loss*float64(lossCost)) }

func (q quality) poor() bool { return q.cost() >= poorCost }

func (q quality) mostlyLoss() bool { return q.cost() > 2*q.delay }

func (q quality) slow() bool { return q.full && q.rate < slowRate }

func (q quality) policed() bool { return q.full && q.loss > policedLoss }

// A gauge measures the quality of the active path from the traffic that it carries anyway.
type gauge struct {
	// start is the reading, taken at startAt, with which the present sample began.
	start   Reading
	startAt time.Duration
	// rttSum adds up the round trips of that many readings since.
	rttSum   time.Duration
	readings int
	started  bool

	// samples is a ring of the last of those taken, and verdict sums them up.
	samples [sampleCount]quality
	taken   int
	verdict quality
}

// add takes a reading. ownQueue is the delay that the tunnel's own backlog may cause.
func (g *gauge) add(now time.Duration, r Reading, ownQueue time.Duration) {
	span := now - g.startAt
	if !g.started || span > sampleMemory {
		*g = gauge{start: r, startAt: now, started: true}
		return
	}
	g.rttSum, g.readings = g.rttSum+r.RTT, g.readings+1
	up, down := r.Up.since(g.start.Up), r.Down.since(g.start.Down)
	if span < sampleTime || up.Delivered+down.Delivered < sampleBytes {
		return
	}
	q := quality{
		loss: 1 - up.passed()*down.passed(), delay: g.rttSum / time.Duration(g.readings),
		rate: float64(max(up.Delivered, down.Delivered)) / span.Seconds(), full: up.full(span) || down.full(span),
	}
	if q.full {
		// That queue would follow the traffic to any other path.
		q.delay = min(q.delay, max(q.delay-ownQueue, r.MinRTT))
	}
	g.samples[g.taken%sampleCount] = q
	g.start, g.startAt, g.rttSum, g.readings = r, now, 0, 0
	if g.taken++; g.taken >= sampleCount {
		g.verdict = summarize(g.samples)
	}
}

// summarize gives the path the benefit of the doubt: it takes the second best cost and rate.
func summarize(samples [sampleCount]quality) quality {
	slices.SortFunc(samples[:], func(a, b quality) int { return cmp.Compare(a.cost(), b.cost()) })
	q, notFull := samples[1], 0
	for _, s := range samples {
		if !s.full {
			notFull++
		}
	}
	slices.SortFunc(samples[:], func(a, b quality) int { return cmp.Compare(b.rate, a.rate) })
	q.rate, q.full = samples[1].rate, notFull <= 1
	return q
}
