package loss

import (
	"time"

	"sprouttunnel/forecast"
	"sprouttunnel/internal/congestion/control"
)

const (
	// toleratedLoss is the loss that a call conceals, and that needs no response.
	toleratedLoss = 0.01
	// maxPolicedQueue is the delay past which loss is a full buffer's, perhaps filled by a rival.
	maxPolicedQueue = 15 * time.Millisecond
	// policerBackoff takes the limit under a policer's rate, which its bucket makes seem higher.
	policerBackoff = 0.9
	// policerRecovery is how long the limit takes to grow back. It is long because each overshoot costs a burst of loss.
	policerRecovery = 6 * time.Second
	// policerMemory is how long the result of a test stands.
	policerMemory = 20 * time.Second
	// A sample holds at least minSample bytes, and is lossy if it lost over minExcess more than is tolerated.
	minSample, minExcess = 16 * control.PacketBytes, 3 * control.PacketBytes
)

// A policerTest finds the cause of lasting loss with no queue by slowing down:
// a policer's loss then stops, and random loss goes on.
type policerTest struct {
	// randomLoss is the share that was lost even at a lower rate.
	randomLoss float64
	// excess is the bytes lost lately beyond what is tolerated.
	excess        float64
	current, last sample
	// lossBefore is the share lost before the cut, and sinceCut what has been settled since.
	lossBefore float64
	sinceCut   sample
}

// A sample is what the reports of at least a round trip settled.
type sample struct {
	from, to       time.Duration
	received, lost float64
	lossy          bool
}

func (s *sample) add(r *control.Report) {
	s.to, s.received, s.lost = r.Now, s.received+float64(r.Received), s.lost+float64(r.Lost)
}

func (s *sample) rate() float64 { return s.received / max(s.to-s.from, forecast.Life).Seconds() }
func (s *sample) loss() float64 { return s.lost / (s.received + s.lost) }

// observe takes a report, and cuts or lifts l.
func (p *policerTest) observe(r *control.Report, isolated bool, l *limit) {
	// After a cut, the policer's bucket needs a moment to refill.
	if l.policed && r.Cut < l.cutAt+forecast.Life {
		p.current, p.sinceCut = sample{from: r.Now}, sample{from: r.Now}
		return
	}
	// A policer drops densely, except when a limit holds the rate just above its own.
	if r.Queued <= maxPolicedQueue && (l.policed || !isolated) {
		p.excess += float64(r.Lost)
	}
	p.excess = max(p.excess-(toleratedLoss+2*p.randomLoss)*float64(r.Received+r.Lost), 0)
	p.current.add(r)
	p.sinceCut.add(r)
	if r.Now-p.current.from >= max(forecast.Life, r.MinRTT) && p.current.received >= minSample {
		p.endSample(r.Now, l)
	}
}

func (p *policerTest) endSample(now time.Duration, l *limit) {
	s, last := p.current, p.last
	s.lossy = p.excess > minExcess
	p.current, p.last = sample{from: now}, s
	switch {
	case !s.lossy:
		// The finding fades, so that it is tested again now and then.
		p.randomLoss *= max(1-(s.to-s.from).Seconds()/policerMemory.Seconds(), 0)
		return
	case l.policed && now-l.cutAt < policerRecovery && p.lossGoesOn(policerBackoff*l.peak):
		*l, p.randomLoss, p.last.lossy = limit{}, p.sinceCut.loss(), false
	// An outage loses much too, but a policer goes on delivering at an even rate.
	case (l.policed || last.lossy) && 2*min(s.rate(), last.rate()) > max(s.rate(), last.rate()):
		rate := s.rate()
		if l.policed {
			// The bucket refilled under the limit and inflates this sample, so the time since the cut caps it.
			rate = min(rate, max(p.sinceCut.rate(), l.peak))
		}
		*l = limit{peak: rate / (1 - p.randomLoss), backoff: policerBackoff, recovery: policerRecovery.Seconds(), cutAt: now, policed: true}
		p.lossBefore, p.sinceCut = s.loss(), sample{from: now}
	}
	p.excess = 0
}

// lossGoesOn reports whether sending at about the rate that was cut to has failed to stop the loss.
func (p *policerTest) lossGoesOn(cutTo float64) bool {
	loss := p.sinceCut.loss()
	return p.sinceCut.rate()/(1-loss) > policerBackoff*cutTo && loss > max(toleratedLoss, p.lossBefore/2)/2
}
