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
	numbered, duplicated bool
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
		return next // the next acknowledgement replaces a lost one
	}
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
		if other == p || other.use == Standby || !other.outranks(now, p) {
			continue
		}
		switch {
		case other.sendAt(now, wire.HeaderBytes+next.size, next.priority) <= now:
			return false
		case next.duplicated:
		case !other.stalled(now) && (p.stalled(now) || !p.use.carriesAll()):
			return false
		case !next.priority && p.lags(now, other):
			return false
		}
	}
	return true
}

// outranks reports whether p is the better of two paths.
func (p *Path) outranks(now time.Duration, other *Path) bool {
	if p.use.carriesAll() != other.use.carriesAll() {
		return p.use.carriesAll()
	}
	if stalled := p.stalled(now); stalled != other.stalled(now) {
		return !stalled
	}
	return p.delay(now) < other.delay(now)
}

// lags reports whether a transfer would lose by using p beside a faster path.
// All that follows a packet waits for it, so it must arrive before the faster
// path could have carried the whole queue.
func (p *Path) lags(now time.Duration, faster *Path) bool {
	rate := max(faster.out.status.Rate, 1)
	drain := timeFor(p.conn.queue.Bytes(), rate)
	worth := time.Duration(float64(lagForEqualRate) * min(p.out.status.Rate/rate, 1))
	return p.delay(now)-faster.delay(now) > min(drain, worth)+freeLag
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
