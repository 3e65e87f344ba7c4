package congestion

import (
	"cmp"
	"time"

	"sprouttunnel/internal/congestion/remy"
)

const (
	// remyWeight is the share of a new sample in both averages (section 4.1).
	remyWeight = 1.0 / 8
	// remyIdle is the silence that ends an "on" period, after which the paper's
	// sender starts afresh. It is the least retransmission timeout of RFC 6298.
	remyIdle = time.Second
)

// remySender is the RemyCC of Winstein and Balakrishnan, "TCP ex Machina",
// SIGCOMM 2013, section 4: on each acknowledgment it updates three signals
// and does what its rule table says.
type remySender struct {
	pacedWindow
	rules *remy.Table
	watch func(rule int, m remy.Memory)

	memory          remy.Memory
	heard           bool // this "on" period has had an acknowledgment
	ackedAt, echoed time.Duration
	// unacked is the bytes reported since then, too few to count as a packet.
	unacked int64
}

func newRemy(s Settings, now time.Duration) Controller {
	if s.Rules == nil {
		s.Rules = remy.Builtin()
	}
	return NewRemy(s.Rules, now, nil)
}

// NewRemy returns the remy controller. If watch is not nil, it is told of each
// use of a rule, which is what training needs to know.
func NewRemy(rules *remy.Table, now time.Duration, watch func(rule int, m remy.Memory)) Controller {
	c := &remySender{rules: rules, watch: watch}
	c.restart(now)
	return c
}

// restart takes the action for the all-zero memory, from a window of nothing.
func (c *remySender) restart(now time.Duration) {
	*c = remySender{rules: c.rules, watch: c.watch, pacedWindow: pacedWindow{spacer: spacer{last: now}}}
	c.act(&Report{})
}

func (c *remySender) Sent(now time.Duration, bytes int) {
	if now-c.next() > remyIdle {
		c.restart(now)
	}
	c.spacer.Sent(now, bytes)
}

// Feedback takes a report of several packets as so many evenly spaced
// acknowledgments. It scales the gaps to full packets, as they are in training.
func (c *remySender) Feedback(r *Report) {
	c.unacked += r.Received
	if r.RTT <= 0 || c.unacked < PacketBytes/2 {
		return
	}
	bytes := c.unacked
	var ackGap, sendGap float64
	if c.heard {
		perAck := 1 / (packetsIn(bytes) * float64(time.Millisecond))
		ackGap, sendGap = float64(r.Now-c.ackedAt)*perAck, float64(max(r.SentAt-c.echoed, 0))*perAck
	}
	c.heard, c.ackedAt, c.echoed, c.unacked = true, r.Now, r.SentAt, 0
	c.memory[remy.RTTRatio] = max(float64(r.RTT)/float64(cmp.Or(r.MinRTT, r.RTT)), 1)
	for range acksIn(bytes) {
		c.memory[remy.AckEWMA] += remyWeight * (ackGap - c.memory[remy.AckEWMA])
		c.memory[remy.SendEWMA] += remyWeight * (sendGap - c.memory[remy.SendEWMA])
		c.act(r)
	}
}

func (c *remySender) act(r *Report) {
	rule, action := c.rules.Lookup(&c.memory)
	if c.watch != nil {
		c.watch(rule, c.memory)
	}
	c.resize(action.Multiple*c.packets+action.Increment, r)
	c.interval = time.Duration(action.IntervalMS * float64(time.Millisecond))
}
