package sweep

import (
	"fmt"
	"math"
	"math/rand/v2"
	"strings"
	"time"

	"sprouttunnel/internal/lab/link"
	"sprouttunnel/internal/lab/sim"
	"sprouttunnel/internal/lab/trace"
)

const (
	ms = time.Millisecond
	// The range of a downlink's rate, in Mbit/s.
	minMbps, maxMbps = 0.064, 500.0
	// runMbit bounds the work of a run: a fast link is measured for less time.
	runMbit = 400
)

type dice struct{ *rand.Rand }

// between draws evenly on a logarithmic scale.
func (d dice) between(low, high float64) float64 { return low * math.Pow(high/low, d.Float64()) }

func (d dice) millis(low, high float64) time.Duration {
	return time.Duration(d.between(low, high)) * ms
}

func (d dice) oneIn(n int) bool { return d.IntN(n) == 0 }

// Draw returns the link and the loads of a seed, and a description for people.
func Draw(seed uint64) (s sim.Scenario, description string) {
	d := dice{rand.New(rand.NewPCG(seed, 0))}
	down := d.between(minMbps, maxMbps)
	up := max(down/d.between(1, 8), minMbps)
	s = sim.New(trace.Constant(down), trace.Constant(up))
	s.Seed, s.Duration = seed, min(max(time.Duration(runMbit/down)*time.Second, 4*time.Second), 30*time.Second)
	s.Warmup = min(s.Duration, 10*time.Second)
	kind := "steady"
	if !d.oneIn(3) {
		c := trace.Cellular{
			Mbps: down, Spread: d.between(0.1, 0.7), Memory: d.millis(500, 6000), Gap: d.millis(1, 8),
			OutageEvery: d.millis(10_000, 90_000), Outage: d.millis(50, 500), Length: s.Window().To,
		}
		s.Down.Trace, kind = c.Trace(d.Uint64()), "varying"
		c.Mbps = up
		s.Up.Trace = c.Trace(d.Uint64())
	}
	radio, delay, depth := d.radio(), d.millis(5, 150), d.millis(20, 5000)
	s = s.WithLinks(func(c *link.Config) { c.Radio, c.Delay = radio, delay })
	s.Down.Buffer, s.Up.Buffer = buffer(down, depth), buffer(up, depth)
	s.Loads = d.loads(down, up, s.Warmup/2)
	network := d.network(&s)
	names := make([]string, len(s.Loads))
	for i, l := range s.Loads {
		names[i] = l.String()
	}
	return s, fmt.Sprintf("%s %.3g/%.3g Mbit/s, round trip %v, buffer %v, grants each %v, %s: %s", kind, down, up, 2*delay, depth, radio.Request, network, strings.Join(names, ","))
}

// buffer returns the bytes that a rate fills in a time, and at least ten packets.
func buffer(mbps float64, depth time.Duration) int {
	return min(max(int(mbps*1e6/8*depth.Seconds()), 10*trace.OpportunityBytes), link.DefaultBuffer)
}

// network draws the kind of queue, and what becomes of the call lane on the way to it.
func (d dice) network(s *sim.Scenario) (description string) {
	queue := []link.Discipline{link.FIFO, link.FIFO, link.FIFO, link.FQCoDel, link.L4S}[d.IntN(5)]
	var box link.Middlebox
	switch description = string(queue); d.IntN(8) {
	case 0, 1:
		box.ECN = link.BleachesECN + link.ECNFault(d.IntN(4))
		description += " that " + box.ECN.String()
	case 2:
		box.ClosedPort = sim.CallLanePort
		description += " that refuses a second port"
	case 3:
		box.DetourPort, box.Detour = sim.MainPort, d.millis(1, 8)
		description += fmt.Sprintf(" with a route shorter by %v for a second port", box.Detour)
	}
	*s = s.WithLinks(func(c *link.Config) { c.Queue, c.Middlebox = queue, box })
	return description
}

func (d dice) radio() link.Radio {
	if d.oneIn(4) {
		return link.Radio{}
	}
	return link.Radio{
		Request: d.millis(5, 40), Grant: d.millis(2, 10), Slot: time.Duration(d.IntN(2)) * 5 * ms,
		Errors: d.between(0.02, 0.15), HARQ: d.millis(4, 10), RLC: d.millis(20, 50), Inactivity: 100 * ms, DRX: 160 * ms,
	}
}

// loads draws a call that fits the link, a transfer, a rival and a browser, each or none. All have begun by latest.
func (d dice) loads(down, up float64, latest time.Duration) (loads []sim.Load) {
	add := func(l sim.Load) {
		l.Start = time.Duration(d.Int64N(latest.Milliseconds())) * ms
		loads = append(loads, l)
	}
	webRTC, transfer, rival, rate := sim.WebRTCDown, sim.Download, sim.Cross, down
	if d.oneIn(3) {
		webRTC, transfer, rival, rate = sim.WebRTCUp, sim.Upload, sim.CrossUp, up
	}
	switch call := d.IntN(4); {
	case call == 0 || up < 0.2: // a call's headers alone take 50 kbit/s
	case call == 1 || rate < 0.5:
		add(sim.Load{Kind: sim.Call, Mbps: min(d.between(0.03, 0.3)*up, 2.5)})
	default:
		add(sim.Load{Kind: webRTC})
	}
	if len(loads) == 0 || !d.oneIn(4) {
		add(sim.Load{Kind: transfer, Flows: []int{1, 1, 2, 4}[d.IntN(4)]})
	}
	if d.oneIn(3) {
		add(sim.Load{Kind: rival})
	}
	if up > 1 && d.oneIn(4) {
		add(sim.Load{Kind: []sim.Kind{sim.Browse, sim.Site, sim.Chatter}[d.IntN(3)]})
	}
	return loads
}
