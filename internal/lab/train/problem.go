// Package train designs a rule table for the remy controller by the procedure
// of Winstein and Balakrishnan, "TCP ex Machina", SIGCOMM 2013, section 4.3.
//
// The table depends only on the Problem and the number of steps: not on the
// number of cores, nor on where a run was stopped and resumed.
package train

import (
	"cmp"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"math"
	"math/rand/v2"
	"time"

	"sprouttunnel/internal/lab/trace"
)

// A Problem is a range of networks and an objective (sections 3.1 to 3.3).
type Problem struct {
	// Mbps is the range of median link rates, drawn evenly on a logarithmic scale.
	Mbps Range[float64]
	// Spread is the most that a link's rate wanders: the standard deviation of
	// its logarithm. At 0 every link is constant.
	Spread float64
	// Steady is the share of links that deliver evenly and change rate once.
	// Noise shakes a sender out of states that such a link holds it in for ever.
	Steady float64
	// Traces, if there are any, take the place of Mbps, Spread and Steady.
	Traces []*trace.Trace

	RTT Range[time.Duration]
	// Jitter is the most by which an acknowledgment is late; each network draws
	// its own bound up to it. Without it a table may take any delay for a queue.
	Jitter  time.Duration
	Senders Range[int]
	// On and Off are the means of each sender's exponential periods.
	On, Off time.Duration

	// Delta is δ in the objective, log(throughput) - δ log(delay).
	Delta float64
	// Networks are drawn afresh for each step, and each runs for Duration.
	Networks int
	Duration time.Duration
	Seed     uint64
}

// DefaultProblem spans common cellular links, and trains in minutes.
func DefaultProblem() Problem {
	return Problem{
		Mbps:     Range[float64]{2, 40},
		Spread:   0.6,
		RTT:      Range[time.Duration]{30 * time.Millisecond, 120 * time.Millisecond},
		Senders:  Range[int]{1, 2},
		On:       4 * time.Second,
		Off:      time.Second,
		Delta:    1,
		Networks: 96,
		Duration: 8 * time.Second,
		Seed:     1,
	}
}

// Validate reports each field that is out of range, by the name of its flag.
func (p *Problem) Validate() error {
	if err := errors.Join(
		within("rate", 0.1, 1000, p.Mbps.Low, p.Mbps.High),
		within("spread", 0, 1, p.Spread),
		within("steady", 0, 1, p.Steady),
		within("rtt", time.Millisecond, 2*time.Second, p.RTT.Low, p.RTT.High),
		within("jitter", 0, time.Second, p.Jitter),
		within("senders", 1, 64, p.Senders.Low, p.Senders.High),
		within("on", 100*time.Millisecond, time.Hour, p.On),
		within("off", 0, time.Hour, p.Off),
		within("delta", 0, 100, p.Delta),
		within("networks", 1, 1024, p.Networks),
		within("duration", time.Second, 10*time.Minute, p.Duration),
	); err != nil {
		return err
	}
	// A step holds all its synthetic links in memory.
	packets := p.Mbps.High * 1e6 / 8 / trace.OpportunityBytes * p.Duration.Seconds() * float64(p.Networks)
	if len(p.Traces) == 0 && packets > trace.MaxOpportunities {
		return fmt.Errorf("one step could take %.0f packets, and the limit is %d: lower --networks, --duration or --rate",
			packets, trace.MaxOpportunities)
	}
	return nil
}

func within[T cmp.Ordered](flag string, low, high T, values ...T) error {
	for _, v := range values {
		if inRange := v >= low && v <= high; !inRange {
			return fmt.Errorf("--%s %v is out of range: use %v to %v", flag, v, low, high)
		}
	}
	return nil
}

// String returns the flags that state the problem, with a digest in place of traces.
func (p *Problem) String() string {
	links := fmt.Sprintf("--rate %v --spread %v", &p.Mbps, p.Spread)
	// Checkpoints are matched by this text, so a flag that is off leaves no mark.
	if p.Steady > 0 {
		links += fmt.Sprintf(" --steady %v", p.Steady)
	}
	if len(p.Traces) > 0 {
		digest := sha256.New()
		for _, t := range p.Traces {
			_ = t.Write(digest) // a hash takes every write
		}
		links = fmt.Sprintf("--trace sha256:%s", hex.EncodeToString(digest.Sum(nil)[:8]))
	}
	if p.Jitter > 0 {
		links += fmt.Sprintf(" --jitter %v", p.Jitter)
	}
	return fmt.Sprintf("%s --rtt %v --senders %v --on %v --off %v --delta %v --networks %d --duration %v --seed %d",
		links, &p.RTT, &p.Senders, p.On, p.Off, p.Delta, p.Networks, p.Duration, p.Seed)
}

// unseenDraw is a draw that no step of training reaches.
const unseenDraw = math.MaxInt32

// network returns the ith specimen of a draw.
func (p *Problem) network(draw, i int) *network {
	rng := rand.New(rand.NewPCG(p.Seed, uint64(draw)<<32|uint64(i)))
	n := &network{rtt: p.RTT.Low + time.Duration(rng.Int64N(int64(p.RTT.High-p.RTT.Low)+1))}
	if p.Jitter > 0 {
		n.jitter = time.Duration(rng.Int64N(int64(p.Jitter)))
	}
	switch {
	case len(p.Traces) > 0:
		n.link = p.Traces[i%len(p.Traces)]
		n.start = time.Duration(rng.Int64N(int64(n.link.Period())))
	case p.Steady > 0 && rng.Float64() < p.Steady:
		n.link = p.steadyLink(rng)
	default:
		n.link = p.wanderingLink(rng)
	}
	n.end = n.start + p.Duration
	n.schedules = make([][]period, p.Senders.Low+rng.IntN(p.Senders.High-p.Senders.Low+1))
	for s := range n.schedules {
		n.schedules[s] = p.schedule(rng, n.start, n.end)
	}
	return n
}

func (p *Problem) rate(rng *rand.Rand) float64 {
	return p.Mbps.Low * math.Pow(p.Mbps.High/p.Mbps.Low, rng.Float64())
}

func (p *Problem) steadyLink(rng *rand.Rand) *trace.Trace {
	change := time.Duration(rng.Int64N(int64(p.Duration)))
	return trace.Steps(trace.Step{Mbps: p.rate(rng), For: change}, trace.Step{Mbps: p.rate(rng), For: p.Duration - change})
}

func (p *Problem) wanderingLink(rng *rand.Rand) *trace.Trace {
	mbps := p.rate(rng)
	if p.Spread == 0 {
		return trace.Constant(mbps)
	}
	// The pace of change and of scheduling of the built-in LTE link.
	link := trace.Cellular{Mbps: mbps, Spread: p.Spread * rng.Float64(), Memory: 3 * time.Second, Gap: 4 * time.Millisecond, Length: p.Duration}
	return link.Trace(rng.Uint64())
}

// schedule draws a sender's "on" periods. The first begins in the first half
// of the run, so that every sender has a score.
func (p *Problem) schedule(rng *rand.Rand, start, end time.Duration) []period {
	exponential := func(mean time.Duration) time.Duration { return time.Duration(rng.ExpFloat64() * float64(mean)) }
	var periods []period
	for from := start + exponential(p.Off)%((end-start)/2); from < end; {
		to := min(from+exponential(p.On)+1, end)
		periods = append(periods, period{from, to})
		from = to + exponential(p.Off)
	}
	return periods
}
