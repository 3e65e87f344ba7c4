// Package measure computes the figures of the Sprout paper's section 5.1 from
// the sending and arrival times of packets.
//
// Times count from the start of a run, on one clock. Memory does not grow with
// the number of packets. Nothing here is safe for concurrent use.
package measure

import "time"

const (
	// InTime is the longest one-way delay that suits a conversation (ITU-T G.114).
	InTime = 150 * time.Millisecond
	// freeze is the gap between pictures that a viewer notices.
	freeze = 200 * time.Millisecond
	// sampleEvery is the step at which signal delay is sampled.
	sampleEvery = time.Millisecond
)

// A Window is the measured part of a run: from From up to, but not including, To.
type Window struct{ From, To time.Duration }

// Holds reports whether at is in the window.
func (w Window) Holds(at time.Duration) bool { return at >= w.From && at < w.To }

// A Meter measures one stream of packets, or of pages, over a window. Read its
// figures only once the window has passed.
type Meter struct {
	window Window
	used   bool
	bytes  int64

	newest     time.Duration // the latest sending time among the arrivals
	nextSample time.Duration
	signal     histogram
	delays     histogram

	sent, arrived, inTime int64
	// frozen sums the long gaps between arrivals, of which the last was at arrivedAt.
	frozen, arrivedAt time.Duration

	step time.Duration
	bins []bin
}

type bin struct {
	bytes int64
	worst time.Duration // signal delay
}

// NewMeter returns a meter. With a step above 0 it also keeps a time series,
// from time 0 to the end of the window.
func NewMeter(w Window, step time.Duration) *Meter {
	m := &Meter{window: w, nextSample: w.From}
	if step > 0 {
		m.step, m.nextSample, m.bins = step, 0, make([]bin, Bins(w, step))
	}
	return m
}

// Bins returns the length of a time series.
func Bins(w Window, step time.Duration) int { return int((w.To + step - 1) / step) }

// Sent records that a packet left. Only InTimeShare and LostShare need it.
func (m *Meter) Sent(at time.Duration) {
	m.used = true
	if m.judged(at) {
		m.sent++
	}
}

// judged leaves out the last packets, whose fate falls after the window.
func (m *Meter) judged(sent time.Duration) bool {
	return Window{m.window.From, m.window.To - InTime}.Holds(sent)
}

// Arrived records a packet. Arrivals must come in order of arrival.
func (m *Meter) Arrived(sent, arrived time.Duration, bytes int) {
	m.Count(arrived, bytes)
	m.sampleUntil(arrived)
	m.newest = max(m.newest, sent)
	m.Delay(arrived, arrived-sent)
	m.frozen, m.arrivedAt = m.frozen+m.frozenUntil(arrived), arrived
	if m.judged(sent) {
		if m.arrived++; arrived-sent <= InTime {
			m.inTime++
		}
	}
}

// frozenUntil returns the part of the window that a gap since the last arrival takes, if it is a long one.
func (m *Meter) frozenUntil(end time.Duration) time.Duration {
	if end-m.arrivedAt <= freeze {
		return 0
	}
	return max(min(end, m.window.To)-max(m.arrivedAt, m.window.From), 0)
}

// Delay records a delay that belongs to no one packet, for PacketDelay.
func (m *Meter) Delay(at, delay time.Duration) {
	if m.window.Holds(at) {
		m.delays.add(delay)
	}
}

// Count records bytes that have no sending time, such as those of a TCP stream.
func (m *Meter) Count(arrived time.Duration, bytes int) {
	m.used = true
	if m.window.Holds(arrived) {
		m.bytes += int64(bytes)
	}
	if m.step > 0 && arrived >= 0 && arrived < m.window.To {
		m.bins[arrived/m.step].bytes += int64(bytes)
	}
}

func (m *Meter) sampleUntil(end time.Duration) {
	for end = min(end, m.window.To); m.nextSample < end; m.nextSample += sampleEvery {
		age := m.nextSample - m.newest
		if m.nextSample >= m.window.From {
			m.signal.add(age)
		}
		if m.step > 0 {
			b := &m.bins[m.nextSample/m.step]
			b.worst = max(b.worst, age)
		}
	}
}

// Used reports whether anything was sent or arrived, in the window or not.
func (m *Meter) Used() bool { return m.used }

// Bytes returns the bytes that arrived in the window.
func (m *Meter) Bytes() int64 { return m.bytes }

// Mbps returns the throughput over the window.
func (m *Meter) Mbps() float64 { return mbps(m.bytes, m.window.To-m.window.From) }

// SignalDelay returns quantile q, over every millisecond of the window, of the
// age of the newest packet received. Loss and silence count against it.
func (m *Meter) SignalDelay(q float64) time.Duration {
	m.sampleUntil(m.window.To)
	return m.signal.quantile(q)
}

// PacketDelay returns quantile q of the one-way delays, or 0 if nothing arrived.
func (m *Meter) PacketDelay(q float64) time.Duration { return m.delays.quantile(q) }

// InTimeShare returns the share of the packets sent that arrived within InTime.
func (m *Meter) InTimeShare() float64 {
	return min(1, float64(m.inTime)/float64(max(1, m.sent)))
}

// LostShare returns the share of the packets sent that have not arrived.
func (m *Meter) LostShare() float64 {
	return float64(max(m.sent-m.arrived, 0)) / float64(max(1, m.sent))
}

// FrozenShare returns the share of the window spent in gaps of over 200 ms between arrivals.
func (m *Meter) FrozenShare() float64 {
	return (m.frozen + m.frozenUntil(m.window.To)).Seconds() / (m.window.To - m.window.From).Seconds()
}

// MbpsSeries returns the throughput in each step, or nil for an unused meter.
func (m *Meter) MbpsSeries() []float64 {
	return m.series(func(b bin, width time.Duration) float64 { return round(mbps(b.bytes, width)) })
}

// DelaySeries returns the worst signal delay in each step, in milliseconds,
// or nil for an unused meter.
func (m *Meter) DelaySeries() []float64 {
	m.sampleUntil(m.window.To)
	return m.series(func(b bin, _ time.Duration) float64 { return Millis(b.worst) })
}

func (m *Meter) series(value func(b bin, width time.Duration) float64) []float64 {
	if !m.used {
		return nil
	}
	values := make([]float64, len(m.bins))
	for i, b := range m.bins {
		values[i] = value(b, min(m.step, m.window.To-time.Duration(i)*m.step))
	}
	return values
}

func mbps(bytes int64, over time.Duration) float64 {
	if over <= 0 {
		return 0
	}
	return float64(bytes) * 8 / 1e6 / over.Seconds()
}
