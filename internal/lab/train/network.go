package train

import (
	"math"
	"math/rand/v2"
	"time"

	"sprouttunnel/internal/congestion"
	"sprouttunnel/internal/lab/trace"
	"sprouttunnel/internal/ring"
)

// A network is the paper's dumbbell: on-off senders that share one link with
// an unlimited queue, and a return path that only delays.
type network struct {
	link        *trace.Trace
	start, end  time.Duration // the stretch of the link that is used
	rtt, jitter time.Duration
	schedules   [][]period // one for each sender
}

type period struct{ from, to time.Duration }

// A Score is the mean over senders of the logarithms in the objective, scaled
// so that networks weigh alike.
type Score struct {
	// LogShare is that of throughput while on, over the link's capacity.
	LogShare float64
	// LogDelay is that of the mean round trip, over the least possible.
	LogDelay float64
}

// Objective is the paper's equation 1 with α = β = 1.
func (s Score) Objective(delta float64) float64 { return s.LogShare - delta*s.LogDelay }

func meanScore(scores []Score) (mean Score) {
	for _, s := range scores {
		mean.LogShare += s.LogShare / float64(len(scores))
		mean.LogDelay += s.LogDelay / float64(len(scores))
	}
	return mean
}

// A newController starts a sender's "on" period.
type newController func(now time.Duration) congestion.Controller

type sender struct {
	periods    []period              // the present or next, and those after it
	controller congestion.Controller // nil while off
	wake       time.Duration
	inFlight   int64
	minRTT     time.Duration

	sent, delivered int
	totalRTT        float64
}

// An ack is known as soon as its packet is sent, because the queue is first
// in, first out and drops nothing. So the link itself needs no events.
type ack struct {
	at, sentAt time.Duration
	sender     int
}

// A simulation is one run of a network.
type simulation struct {
	*network
	build       newController
	senders     []sender
	acks        ring.Queue[ack]
	opportunity int64 // the first that no packet has claimed
	lastAck     time.Duration
	report      congestion.Report
}

// run drives the shipped controller over the network, with full-sized packets
// and none of the tunnel's framing.
func (n *network) run(build newController) Score {
	sim := simulation{network: n, build: build, senders: make([]sender, len(n.schedules)), opportunity: n.link.Index(n.start)}
	for i, periods := range n.schedules {
		sim.senders[i] = sender{periods: periods, wake: periods[0].from}
	}
	for {
		first := 0
		for i := range sim.senders {
			if sim.senders[i].wake < sim.senders[first].wake {
				first = i
			}
		}
		switch now := sim.senders[first].wake; {
		case now == congestion.Never:
			return sim.score()
		case sim.acks.Len() > 0 && sim.acks.At(0).at < now:
			sim.acknowledge()
		default:
			sim.act(first, now)
		}
	}
}

// acknowledge delivers, as one report, the acks that reach a sender together.
func (sim *simulation) acknowledge() {
	newest, packets := sim.acks.Pop(), 1
	s := &sim.senders[newest.sender]
	if s.controller == nil || newest.sentAt < s.periods[0].from {
		return // of a period that is over
	}
	for sim.acks.Len() > 0 && sim.acks.At(0).at == newest.at && sim.acks.At(0).sender == newest.sender {
		newest = sim.acks.Pop()
		packets++
	}
	r := &sim.report
	r.Now, r.SentAt, r.RTT = newest.at, newest.sentAt, newest.at-newest.sentAt
	r.Received = int64(packets) * congestion.PacketBytes
	s.delivered += packets
	s.inFlight -= r.Received
	s.minRTT = min(s.minRTT, r.RTT)
	r.InFlight, r.MinRTT = s.inFlight, s.minRTT
	s.controller.Feedback(r)
	sim.act(newest.sender, r.Now)
}

// act turns a sender on or off, sends all that it may, and sets when it next wakes.
func (sim *simulation) act(index int, now time.Duration) {
	s := &sim.senders[index]
	if now >= s.periods[0].to {
		s.periods, s.controller, s.wake = s.periods[1:], nil, congestion.Never
		if len(s.periods) > 0 {
			s.wake = s.periods[0].from
		}
		return
	}
	if s.controller == nil {
		s.controller, s.inFlight, s.minRTT = sim.build(now), 0, congestion.Never
	}
	for {
		at := s.controller.SendAt(now, congestion.Demand{Bytes: congestion.PacketBytes, InFlight: s.inFlight})
		if at > now {
			s.wake = min(at, s.periods[0].to)
			return
		}
		s.controller.Sent(now, congestion.PacketBytes)
		acked := sim.cross(now) + sim.rtt
		sim.acks.Push(ack{at: sim.late(acked), sentAt: now, sender: index})
		s.inFlight += congestion.PacketBytes
		s.sent++
		s.totalRTT += float64(acked - now)
	}
}

// cross returns when a packet that joins the queue now will leave it.
func (sim *simulation) cross(now time.Duration) time.Duration {
	for {
		at := sim.link.At(sim.opportunity)
		sim.opportunity++
		if at >= now {
			return at
		}
	}
}

// late delays an acknowledgment by up to the jitter, without reordering. The
// delay depends only on when it was due, so every candidate meets the same.
func (sim *simulation) late(due time.Duration) time.Duration {
	if sim.jitter == 0 {
		return due
	}
	draw := rand.NewPCG(uint64(due), uint64(sim.rtt)).Uint64()
	sim.lastAck = max(sim.lastAck, due+time.Duration(draw%uint64(sim.jitter)))
	return sim.lastAck
}

// score counts the delay of every packet sent, but only the packets
// acknowledged while their sender was on, so that a parting burst earns
// nothing. One packet more on each side keeps the logarithms finite.
func (sim *simulation) score() Score {
	scores := make([]Score, len(sim.senders))
	for i, s := range sim.senders {
		var capacity int64
		for _, p := range sim.schedules[i] {
			capacity += sim.link.Index(p.to) - sim.link.Index(p.from)
		}
		scores[i] = Score{
			LogShare: math.Log(float64(s.delivered+1) / float64(capacity+1)),
			LogDelay: math.Log(s.totalRTT / float64(s.sent) / float64(sim.rtt)),
		}
	}
	return meanScore(scores)
}
