package link

import (
	"errors"
	"fmt"
	"sort"
	"time"

	"sprouttunnel/internal/lab/trace"
)

const (
	// DefaultBuffer is deep enough to stand for a carrier that never drops.
	DefaultBuffer = 64 << 20
	// MaxBuffer bounds the memory that a flood can take.
	MaxBuffer = 1 << 30
	// MaxDelay bounds the propagation delay.
	MaxDelay = 10 * time.Second
)

// Config describes one direction. Only Trace is required.
type Config struct {
	Trace *trace.Trace
	// Delay is the one-way propagation delay.
	Delay time.Duration
	// Handovers change Delay, in order of time.
	Handovers []Handover
	// Radio delays packets before and after the queue, and Jitter after it. Both keep their order.
	Radio  Radio
	Jitter *trace.Delays
	// Police, if set, is the Mbit/s over which packets are dropped, after a burst of 100 kB.
	Police float64
	// Queue is FIFO by default. Buffer is its limit in bytes, DefaultBuffer by default.
	Queue  Discipline
	Buffer int
	// Unsorted are times when all packets join one of its queues, as after a move to a plainer cell.
	Unsorted []Span
	// Middlebox mistreats packets before they reach the queue.
	Middlebox Middlebox
	// MTU, if set, makes larger packets vanish without a word.
	MTU int
	// Outages are times when the queue fills and nothing leaves it.
	Outages []Span
	// Blackouts are times when all that is sent vanishes.
	Blackouts []Span
	// Loss, Duplicate and Reorder are probabilities for each packet.
	Loss, Duplicate, Reorder float64
	// ReorderBy is the most by which a reordered packet is held back.
	ReorderBy time.Duration
	Seed      uint64
}

// A Span is the time from From up to, but not including, To.
type Span struct{ From, To time.Duration }

// A Handover sets the propagation delay of packets sent from At on. They do
// not overtake earlier ones.
type Handover struct{ At, Delay time.Duration }

// Validate reports the first setting that is missing or out of range.
func (c *Config) Validate() error {
	if c.Trace == nil {
		return errors.New("the link has no trace")
	}
	for _, p := range []float64{c.Loss, c.Duplicate, c.Reorder} {
		if !(p >= 0 && p <= 1) {
			return fmt.Errorf("probability %v is out of range: use 0 to 1, so 0.05 for 5%%", p)
		}
	}
	for _, h := range append([]Handover{{Delay: c.Delay}, {Delay: c.ReorderBy}}, c.Handovers...) {
		if h.Delay < 0 || h.Delay > MaxDelay {
			return fmt.Errorf("delay %v is out of range: use 0 to %v", h.Delay, MaxDelay)
		}
	}
	if c.Buffer != 0 && (c.Buffer < trace.OpportunityBytes || c.Buffer > MaxBuffer) {
		return fmt.Errorf("buffer %d is out of range: use %d to %d bytes", c.Buffer, trace.OpportunityBytes, MaxBuffer)
	}
	if c.MTU < 0 {
		return fmt.Errorf("MTU %d is negative: use a number of bytes", c.MTU)
	}
	if !(c.Police >= 0 && c.Police <= trace.MaxMbps) {
		return fmt.Errorf("policed rate %v is out of range: use 0 to %v Mbit/s", c.Police, trace.MaxMbps)
	}
	_, err := ParseDiscipline(string(c.Queue))
	return errors.Join(err, c.Radio.validate())
}

// DelayAt returns the propagation delay of a packet sent at now.
func (c *Config) DelayAt(now time.Duration) time.Duration {
	if past := sort.Search(len(c.Handovers), func(i int) bool { return c.Handovers[i].At > now }); past > 0 {
		return c.Handovers[past-1].Delay
	}
	return c.Delay
}
