package rtc

import (
	"math"
	"math/rand/v2"
	"time"
)

const (
	// The pacer sends at pacingGain times the rate, and up to pacingBurst of that at once.
	pacingGain, pacingBurst = 1.1, 40 * ms
	// keyWeight is the size of a key frame, in ordinary frames.
	keyWeight = 5
	// No frame is encoded while more than windowSlack beyond a round trip is unanswered or waits to leave.
	windowSlack = 350 * ms
	// parityPerLoss is the parity added for each share lost, up to as much again as the picture.
	parityPerLoss = 8
	// A probe is at least probePackets over probeSpan. One that gets probeSuccess of its rate is followed by one twice as fast.
	probePackets, probeSpan, probeSuccess = 5, 15 * ms, 0.7

	never     = time.Duration(math.MaxInt64)
	voiceRate = 8 * VoiceBytes * float64(time.Second/VoiceEvery)
)

type sentPacket struct {
	Packet
	at    time.Duration
	probe *probe
}

// A probe is a short run of packets at a rate that the call has yet to reach.
type probe struct {
	rate         float64
	size, unsent int
	arrived      []delivery
}

// A Sender sends a voice and a picture.
type Sender struct {
	send      func(Packet)
	maxRate   float64
	rng       *rand.Rand
	estimator estimator

	// unanswered starts with the packet numbered answered.
	unanswered []sentPacket
	answered   int

	voiceAt, frameAt time.Duration
	frames           int
	wantsKey         bool
	// parity is the fraction of a packet that earlier frames are owed.
	parity float64

	// waiting holds the picture's packets until the pacer, which is busy until pacedUntil, lets them go.
	waiting    []Packet
	pacedUntil time.Duration
	probes     []*probe
	probeAt    time.Duration
}

// NewSender returns a Sender that starts at now, with a picture of up to maxRate.
func NewSender(now time.Duration, maxRate float64, rng *rand.Rand, send func(Packet)) *Sender {
	s := &Sender{send: send, maxRate: maxRate, rng: rng, estimator: newEstimator(now), voiceAt: now, frameAt: now, probeAt: now, wantsKey: true}
	s.addProbe(3 * startRate)
	s.addProbe(6 * startRate)
	return s
}

// PictureRate is the encoder's rate: what the voice, headers and parity leave.
func (s *Sender) PictureRate() float64 {
	const payloadShare = float64(maxPayload) / (maxPayload + headerBytes)
	return min(max((s.estimator.rate()-voiceRate)*payloadShare/(1+s.parityShare()), minRate), s.maxRate)
}

func (s *Sender) parityShare() float64 { return min(parityPerLoss*s.estimator.peakLoss, 1) }

// Deadline returns when Tick next has work.
func (s *Sender) Deadline() time.Duration {
	return min(s.voiceAt, s.frameAt, s.pacerAt(), s.nextProbeAt())
}

func (s *Sender) pacerAt() time.Duration {
	if len(s.waiting) == 0 {
		return never
	}
	return s.pacedUntil - pacingBurst
}

func (s *Sender) nextProbeAt() time.Duration {
	if len(s.probes) == 0 {
		return never
	}
	return s.probeAt
}

// Tick sends what is due.
func (s *Sender) Tick(now time.Duration) {
	if now >= s.voiceAt {
		s.voiceAt += VoiceEvery
		s.transmit(now, Packet{Kind: Voice, Bytes: VoiceBytes}, nil)
	}
	if now >= s.frameAt {
		s.frameAt += frameEvery
		s.encode(now)
	}
	if now >= s.nextProbeAt() {
		s.sendProbe(now)
	}
	for now >= s.pacerAt() {
		p := s.waiting[0]
		s.waiting, s.pacedUntil = s.waiting[1:], max(s.pacedUntil, now)+timeFor(p.Bytes, pacingGain*max(s.estimator.rate(), 3*minRate))
		s.transmit(now, p, nil)
	}
}

func timeFor(bytes int, rate float64) time.Duration {
	return time.Duration(8 * float64(bytes) / rate * float64(time.Second))
}

func (s *Sender) transmit(now time.Duration, p Packet, of *probe) {
	p.Seq = s.answered + len(s.unanswered)
	s.unanswered = append(s.unanswered, sentPacket{p, now, of})
	s.send(p)
}

func (s *Sender) encode(now time.Duration) {
	blocked := len(s.unanswered) > 0 && now-s.unanswered[0].at > s.estimator.rtt+windowSlack
	if blocked || timeFor(len(s.waiting)*maxPayload, max(s.estimator.rate(), startRate)) > windowSlack {
		return
	}
	bytes := s.PictureRate() / 8 * frameEvery.Seconds() * (0.85 + 0.3*s.rng.Float64())
	if s.wantsKey {
		bytes *= keyWeight
	}
	s.frames++
	f := Frame{Number: s.frames, Packets: int(math.Ceil(bytes / maxPayload)), Key: s.wantsKey, CapturedAt: now}
	p := Packet{Kind: Picture, Bytes: int(bytes)/f.Packets + headerBytes, Frame: f}
	for range f.Packets {
		s.waiting = append(s.waiting, p)
	}
	p.Kind, s.wantsKey = Parity, false
	for s.parity += s.parityShare() * float64(f.Packets); s.parity >= 1; s.parity-- {
		s.waiting = append(s.waiting, p)
	}
}

func (s *Sender) addProbe(rate float64) {
	size := max(probePackets, int(rate*probeSpan.Seconds()/8/maxPayload))
	s.probes = append(s.probes, &probe{rate: rate, size: size, unsent: size})
}

func (s *Sender) sendProbe(now time.Duration) {
	p := s.probes[0]
	s.transmit(now, Packet{Kind: Padding, Bytes: maxPayload}, p)
	s.probeAt = now + timeFor(maxPayload, p.rate)
	if p.unsent--; p.unsent == 0 {
		s.probes = s.probes[1:]
	}
}

// Receive takes feedback.
func (s *Sender) Receive(now time.Duration, f Feedback) {
	s.wantsKey = s.wantsKey || f.WantsKey
	for _, a := range f.Arrivals {
		missing := a.Seq - s.answered
		if missing < 0 {
			continue
		}
		for _, lost := range s.unanswered[:missing] {
			if lost.Kind == Picture && lost.Frame.Number > f.Shown {
				s.waiting = append([]Packet{lost.Packet}, s.waiting...)
			}
		}
		p := s.unanswered[missing]
		s.unanswered, s.answered = s.unanswered[missing+1:], a.Seq+1
		d := delivery{p.at, a.At, p.Bytes}
		if s.estimator.observe(d, missing); p.probe != nil {
			s.probeArrived(p.probe, d)
		}
	}
	if len(f.Arrivals) > 0 {
		s.estimator.update(now)
	}
}

func (s *Sender) probeArrived(p *probe, d delivery) {
	if p.arrived = append(p.arrived, d); len(p.arrived) < p.size {
		return
	}
	if rate := s.estimator.onProbe(p.arrived); p.rate > 3*startRate && rate > probeSuccess*p.rate && p.rate < 2*s.maxRate {
		s.addProbe(min(2*rate, 2*s.maxRate))
	}
}
