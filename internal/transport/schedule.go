package transport

import (
	"cmp"
	"time"

	"sprouttunnel/internal/packet"
	"sprouttunnel/internal/ring"
	"sprouttunnel/internal/wire"
)

const (
	// unknownRTT stands in for a path's round trip until it is measured.
	unknownRTT = 200 * time.Millisecond
	// stallMargin is how late a report may be before its path counts as stalled:
	// enough for a radio to send a block three times.
	stallMargin = 50 * time.Millisecond
	// maxMessage is the most TCP payload that is duplicated. More is a slow download
	// or a film, which a metered link must be spared.
	maxMessage = 512
	// freeLag is the difference in delay between paths that is mere jitter.
	freeLag = 10 * time.Millisecond
	// lagForEqualRate is how much longer a transfer will wait on a path as fast
	// as the other. One with a tenth of the rate is worth a tenth of that.
	lagForEqualRate = time.Second
	// firstFlight is TCP's initial window (RFC 6928).
	firstFlight = 10 * MTU
	// TCP's bare acknowledgements get ackShare of any path but the fastest, in bursts of
	// ackBurst. Those of a fast download would otherwise fill a slow link, ahead of a call.
	ackShare, ackBurst = 0.25, 10 * time.Millisecond
)

// A candidate is the packet that a path would send next. Its size is zero if there is none.
type candidate struct {
	// size is that of its frame.
	size int
	// from, if set, is the list that starts with its number. Otherwise it is the fair queue's next.
	from *ring.Queue[int64]
	handling
}

// A handling is how a packet is sent. It stands apart so that a candidate has
// few enough fields for the compiler to keep it in registers.
type handling struct {
	priority bool
	// These apply to a packet from the fair queue.
	numbered, duplicated, ack bool
}

// aloneAndClean reports whether the path has only to send what the fair queue gives it.
func (p *Path) aloneAndClean(now time.Duration) bool {
	c := p.conn
	return c.inUse == 1 && p.use.carriesAll() && now >= p.out.losses.lossyUntil && c.kept.packets.Len() == 0
}

// choose returns what the path should send next: copies and repairs go before
// new packets of the same priority.
func (p *Path) choose(now time.Duration) candidate {
	c := p.conn
	if p.use == Standby {
		return candidate{}
	}
	fresh := p.fresh(now)
	if k := p.nextCopy(now); k != nil {
		return candidate{size: len(k.frame.data), handling: handling{priority: true}, from: &p.out.copies}
	}
	if repair := p.repairFrom(now, &c.kept.lostPriority); repair.size > 0 {
		return repair
	}
	if !fresh.priority {
		if repair := p.repairFrom(now, &c.kept.lostBulk); repair.size > 0 {
			return repair
		}
	}
	if fresh.size > 0 && p.suits(now, fresh) {
		return fresh
	}
	return candidate{}
}

// fresh describes the fair queue's next packet.
func (p *Path) fresh(now time.Duration) (next candidate) {
	c := p.conn
	next.size, next.priority = c.queue.Peek()
	all, lossy := p.numbers(now), next.priority && now < p.out.losses.lossyUntil
	if !c.repair || next.size == 0 || (!all && !lossy && c.inUse < 2) {
		return next
	}
	inner, realTime := c.queue.Head()
	payload, isTCP := packet.TCPPayload(inner)
	if isTCP && !packet.CarriesStream(inner) {
		next.ack = true
		return next // the next acknowledgement replaces a lost one
	}
	// A download may be sparse for the bond and yet far too much for one of its paths. So it
	// keeps to their pace, unless a call could be waiting behind it.
	next.priority = next.priority && (c.carriers < 2 || payload <= maxMessage || c.queue.PriorityContended())
	next.duplicated = realTime && c.inUse > 1 && payload <= maxMessage
	if next.numbered = all || next.duplicated || (lossy && !isTCP); next.numbered {
		next.size += wire.NumberedOverhead
	}
	return next
}

// nextCopy returns a real-time packet that left on another path a moment ago, or nil.
func (p *Path) nextCopy(now time.Duration) *kept {
	for copies := &p.out.copies; copies.Len() > 0; copies.Pop() {
		if k := p.conn.kept.find(*copies.At(0)); k != nil && now-k.sentAt < staleAfter {
			return k
		}
	}
	return nil
}

func (p *Path) repairFrom(now time.Duration, lost *ring.Queue[int64]) candidate {
	k := p.conn.kept.nextLost(now, lost)
	if k == nil || (p.conn.carriers > 1 && p.stalled(now)) {
		return candidate{}
	}
	if repair := (candidate{size: len(k.frame.data), handling: handling{priority: k.priority}, from: lost}); p.suits(now, repair) {
		return repair
	}
	return candidate{}
}

// suits reports whether the path should carry a packet. It leaves it to a path
// that would deliver it sooner and can send it now, or that is worth the wait.
func (p *Path) suits(now time.Duration, next candidate) bool {
	if !p.use.carriesAll() && (!next.priority || (!next.duplicated && p.stalled(now))) {
		return false
	}
	for _, other := range p.conn.paths {
		if other == p || other.use == Standby || !other.outranks(now, p, next) {
			continue
		}
		switch {
		case other.sendAt(now, wire.HeaderBytes+next.size, next.priority) <= now:
			return false
		case next.duplicated:
		case !other.stalled(now) && (p.stalled(now) || !p.use.carriesAll()):
			return false
		case !next.priority && p.lags(now, other, next):
			return false
		}
	}
	return true
}

// outranks reports whether p is the better of two paths for a packet.
func (p *Path) outranks(now time.Duration, other *Path, next candidate) bool {
	if p.use.carriesAll() != other.use.carriesAll() {
		return p.use.carriesAll()
	}
	if stalled := p.stalled(now); stalled != other.stalled(now) {
		return !stalled
	}
	return p.cost(now, next) < other.cost(now, next)
}

// cost is the delay by which paths are ranked for a packet.
func (p *Path) cost(now time.Duration, next candidate) time.Duration {
	delay, status := p.delayOf(now, next), &p.out.status
	switch {
	case next.ack && p.acksUntil > now+ackBurst && status.Rate < p.conn.topRate:
		return delay + dormantAfter
	case !next.priority && next.from == nil && !status.Startup:
		// A transfer that began on a near but slow path would leave slow start there.
		return delay + timeFor(firstFlight, status.Rate)
	default:
		return delay
	}
}

// delayOf adds a repair to the delay of a transfer's new packet on a path that
// loses at random, since some packet ahead of it will have needed one.
func (p *Path) delayOf(now time.Duration, next candidate) time.Duration {
	if !next.priority && next.from == nil && p.out.losses.random(now) {
		return p.delay(now) + p.replyTime()
	}
	return p.delay(now)
}

func (p *Path) chargeAck(now time.Duration, size int) {
	p.acksUntil = min(max(p.acksUntil, now), now+ackBurst) + timeFor(size+countedOverhead, ackShare*p.out.status.Rate)
}

// hopedRate takes a path that has yet to be filled to be as fast as any. Only use can show that it is not.
func (p *Path) hopedRate() float64 {
	if p.out.status.Startup {
		return p.conn.topRate
	}
	return p.out.status.Rate
}

// lags reports whether a transfer would lose by using p beside a faster path.
// All that follows a packet waits for it, so it must arrive before the faster
// path could have carried the whole queue.
func (p *Path) lags(now time.Duration, faster *Path, next candidate) bool {
	rate := max(faster.out.status.Rate, 1)
	drain := timeFor(p.conn.queue.Bytes(), rate)
	worth := time.Duration(float64(lagForEqualRate) * min(p.hopedRate()/rate, 1))
	return p.delayOf(now, next)-faster.delayOf(now, next) > min(drain, worth)+freeLag
}

// duplicate has the best other path send a copy of a packet.
func (p *Path) duplicate(now time.Duration, number int64) {
	var best *Path
	for _, other := range p.conn.paths {
		if other != p && other.use != Standby && (best == nil || other.delay(now) < best.delay(now)) {
			best = other
		}
	}
	best.out.copies.Push(number)
}

func (p *Path) minRTT() time.Duration { return cmp.Or(p.out.report.MinRTT, unknownRTT) }

func (p *Path) latestRTT() time.Duration { return cmp.Or(p.out.rtt, unknownRTT) }

// usualDelay is how long a datagram took on its way, as of the last report.
func (p *Path) usualDelay() time.Duration { return p.minRTT()/2 + p.out.queued }

// delay is how long a datagram sent now is expected to take. It grows while a report is overdue.
func (p *Path) delay(now time.Duration) time.Duration {
	return p.usualDelay() + max(p.unanswered(now)-p.replyTime(), 0)
}

// replyTime is how long it should take until a datagram is reported on.
func (p *Path) replyTime() time.Duration {
	return p.minRTT() + p.out.queued + p.out.reportInterval + p.out.access + p.in.access.mean
}

func (p *Path) replyTimeout() time.Duration { return p.replyTime() + stallMargin }

func (p *Path) stalled(now time.Duration) bool { return p.unanswered(now) > p.replyTimeout() }

// unanswered returns the age of the oldest datagram that awaits a report.
func (p *Path) unanswered(now time.Duration) time.Duration {
	if s := &p.out; s.asked > s.settled {
		return now - s.unansweredFrom
	}
	return 0
}
