package history

import (
	"encoding/binary"
	"time"
)

// A tally is what a row of a series holds: sums and maxima, so that the tallies
// of seconds add up to those of minutes and days. Delays are in microseconds.
type tally struct {
	send, receive directionTally
	// busy is the milliseconds that were measured, and samples the readings in the sums.
	busy, samples, rtt uint64

	callSamples, callDelay, worstCallDelay uint64
}

type directionTally struct {
	bytes, lostBytes uint64
	// forecast is in bits a second.
	forecast, delay, worstDelay uint64
}

// fields is the stored order. Add only at the end.
func (t *tally) fields() [16]*uint64 {
	s, r := &t.send, &t.receive
	return [...]*uint64{
		&s.bytes, &r.bytes, &t.busy, &t.samples, &t.rtt,
		&s.lostBytes, &s.forecast, &s.delay, &s.worstDelay,
		&r.lostBytes, &r.forecast, &r.delay, &r.worstDelay,
		&t.callSamples, &t.callDelay, &t.worstCallDelay,
	}
}

func (t *tally) add(other tally) {
	theirs := other.fields()
	for i, field := range t.fields() {
		if field == &t.send.worstDelay || field == &t.receive.worstDelay || field == &t.worstCallDelay {
			*field = max(*field, *theirs[i])
		} else {
			*field += *theirs[i]
		}
	}
}

func (t tally) bytes() uint64 { return t.send.bytes + t.receive.bytes }

// encode writes the fields as varints, without the zeros at the end.
func (t tally) encode() (b []byte) {
	length := 0
	for _, field := range t.fields() {
		if b = binary.AppendUvarint(b, *field); *field != 0 {
			length = len(b)
		}
	}
	return b[:length]
}

// decodeTally ignores the fields that a later release has added.
func decodeTally(b []byte) (t tally, err error) {
	for _, field := range t.fields() {
		if len(b) == 0 {
			break
		}
		value, n := binary.Uvarint(b)
		if n <= 0 {
			return tally{}, damage("a row does not parse")
		}
		*field, b = value, b[n:]
	}
	return t, nil
}

// figures takes the length of time over which to average the rates.
func (t tally) figures(span time.Duration) Figures {
	busy := float64(t.busy) / 1e3
	seconds := max(span.Seconds(), busy)
	direction := func(d directionTally, offered uint64) DirectionFigures {
		return DirectionFigures{
			Bytes: d.bytes, ActualBitsPerSecond: float64(uint64(8 * float64(d.bytes) / max(seconds, 1))),
			ForecastBitsPerSecond: float64(d.forecast / max(t.samples, 1)),
			QueueDelaySeconds:     meanSeconds(d.delay, t.samples), WorstQueueDelaySeconds: meanSeconds(d.worstDelay, 1),
			Loss: rounded(min(float64(d.lostBytes)/float64(max(offered, 1)), 1)),
		}
	}
	return Figures{
		BusySeconds: busy, RTTSeconds: meanSeconds(t.rtt, t.samples),
		Send: direction(t.send, t.send.bytes), Receive: direction(t.receive, t.receive.bytes+t.receive.lostBytes),
		CallSeconds:      float64(t.callSamples),
		CallDelaySeconds: meanSeconds(t.callDelay, t.callSamples), WorstCallDelaySeconds: meanSeconds(t.worstCallDelay, 1),
	}
}

func meanSeconds(microseconds, n uint64) float64 { return float64(microseconds/max(n, 1)) / 1e6 }

func microseconds(seconds float64) uint64 { return whole(seconds * 1e6) }

// whole rounds, and takes what is negative, infinite or not a number for zero.
func whole(x float64) uint64 {
	if x > 0 && x < 1e18 {
		return uint64(x + 0.5)
	}
	return 0
}

// rounded keeps five decimal places, which keeps JSON short.
func rounded(x float64) float64 { return float64(whole(x*1e5)) / 1e5 }
