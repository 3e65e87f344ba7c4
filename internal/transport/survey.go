package transport

import (
	"cmp"
	"time"
)

const (
	// A carrier with under stallingShare of the fastest one's rate adds less to a transfer
	// than a stall costs, so it is left out for stallMemory after each.
	stallingShare, stallMemory = 1.0 / 15, 8 * time.Second
	// One in startup must show untriedShare, since its first flight may take many times as long as its rate suggests.
	untriedShare = 1.0 / 5
	// While a bond has a path yet to fill, a drop would end TCP's slow start too soon. So the fair
	// queue holds what the others carry in joinTime, up to the window of 50 Mbit/s over 160 ms.
	maxUntriedQueue = 1e6
)

// A survey is what the paths amount to.
type survey struct {
	// inUse counts the paths that are not on standby, and carriers those that may carry everything.
	inUse, carriers int
	// busiest is the carrier on which the most arrives.
	busiest *Path
	// fullAt is the bytes in the fair queue that show that every path is full.
	fullAt int
}

// bonded reports whether a transfer is spread over several paths, or soon will be.
func (c *Conn) bonded(now time.Duration) bool { return c.carriers > 1 || c.expectsPath(now) }

func (c *Conn) expectsPath(now time.Duration) bool { return now < c.expectedUntil }

// surveyPaths follows any change in the paths, their uses or their forecasts.
func (c *Conn) surveyPaths() {
	c.survey = survey{}
	var fastest, mostReceived float64
	for _, p := range c.paths {
		if p.use != Standby {
			c.inUse++
		}
		if !p.use.carriesAll() {
			continue
		}
		if c.carriers++; !p.stalled(p.polledAt) {
			fastest = max(fastest, p.out.status.Rate)
		}
		if received := p.in.receivedRate.rate(p.polledAt); received >= mostReceived {
			c.busiest, mostReceived = p, received
		}
	}
	for _, p := range c.paths {
		p.judgeWorth(fastest)
	}
	c.sizeQueue()
}

// judgeWorth decides whether the path is minor beside a carrier of the given rate.
func (p *Path) judgeWorth(fastest float64) {
	if p.stalled(p.polledAt) {
		p.doubtUntil = p.polledAt + stallMemory
	}
	var share float64
	if p.out.status.Startup {
		share = untriedShare
	} else if p.polledAt < p.doubtUntil {
		share = stallingShare
	}
	p.minor = p.use.carriesAll() && p.out.status.Rate < share*fastest
}

// sizeQueue tells the fair queue what the paths deliver, and how much may wait for them.
func (c *Conn) sizeQueue() {
	var all, working, forCalls, limit float64
	untried := c.expectsPath(c.activeAt)
	for _, p := range c.paths {
		status := &p.out.status
		capacity, works := status.Rate+status.Spare, c.inUse == 1 || !p.stalled(p.polledAt)
		if p.use == RealTime && works {
			forCalls = max(forCalls, capacity)
		}
		if !p.use.carriesAll() {
			continue
		}
		if all += capacity; works {
			working += capacity
		}
		if limit += float64(status.QueueLimit); p.numbers(p.polledAt) {
			// A transfer needs a round trip more in its window to ride out a repair.
			limit += status.Rate * p.minRTT().Seconds()
		}
		untried = untried || (c.carriers > 1 && status.Startup)
	}
	if untried {
		limit = max(limit, min(all*joinTime.Seconds(), maxUntriedQueue))
	}
	bytes := int(min(limit, 1<<30))
	c.fullAt = bytes / 2
	// A call must keep its priority while its second path is the only one that works.
	c.queue.SetLink(cmp.Or(working, forCalls, all), bytes)
}
