package speedtest

import (
	"slices"
	"time"
)

// maxSamples is over twice the frames of the longest phase.
const maxSamples = 2048

// A meter keeps what arrived in one phase. The receiver has it, so that only figures cross the link.
type meter struct {
	samples []sample
	// payload is the transfer's so far.
	payload int64
}

// A sample is taken when a frame arrives that is the newest so far.
type sample struct {
	sent, arrived time.Duration
	payload       int64
}

func (m *meter) add(sent, arrived time.Duration) {
	if len(m.samples) < maxSamples {
		m.samples = append(m.samples, sample{sent, arrived, m.payload})
	}
}

// finish needs a sample. The phase lasts from the first until now, and so
// includes the time that the link took to empty its queue. Only its second half
// counts, because rates and queues take seconds to settle.
func (m *meter) finish(now time.Duration, complete bool) report {
	first := m.samples[0].arrived
	from, next := first+(now-first)/2, 1
	for next < len(m.samples) && m.samples[next].arrived <= from {
		next++
	}
	start := m.samples[next-1]
	// Sampling the newest frame's age at each millisecond counts loss and silence as delay.
	var ages []time.Duration
	for at := from; at <= now || len(ages) == 0; at += time.Millisecond {
		for next < len(m.samples) && m.samples[next].arrived <= at {
			next++
		}
		ages = append(ages, at-m.samples[next-1].sent)
	}
	slices.Sort(ages)
	return report{Final: true, Complete: complete, Payload: m.payload - start.payload, Span: now - start.arrived, Age: ages[(len(ages)-1)*95/100]}
}
