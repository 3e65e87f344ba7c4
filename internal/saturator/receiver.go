package saturator

import (
	"encoding/binary"
	"time"
)

const (
	// rateMemory is the time over which the link's rate is averaged.
	rateMemory = 500 * time.Millisecond
	// longestGap is the most that one gap weighs in that. A longer one is an
	// outage, which says nothing of the rate that follows.
	longestGap = 250 * time.Millisecond
	// minBusy keeps a first burst, all in one instant, from reading as an endless rate.
	minBusy = 10 * time.Millisecond
)

// A receiver logs one direction. Its times count from the start of the recording.
type receiver struct {
	report report
	// base is the least one-way delay, with the offset between the two clocks.
	base      time.Duration
	arrivedAt time.Duration // of the last load

	// The fading sums of bytes, and of the seconds for which the link had work.
	bytes, busy float64

	open     Arrival // this millisecond's, not yet in the log
	unlogged int64   // reports that crossed since the last load
	loggedTo time.Duration
	log      []byte
}

// An Arrival is what crossed the link in one millisecond.
type Arrival struct {
	At    time.Duration
	Bytes int64
	// Starved is how long the link had nothing to carry just before.
	Starved time.Duration
}

func (r *receiver) load(now time.Duration, m mark, size int) {
	now = max(now, r.arrivedAt)
	if r.report.received == 0 || now-m.at() < r.base {
		r.base = now - m.at()
	}
	if at := now.Truncate(time.Millisecond); at > r.open.At {
		r.closeArrival()
		r.open = Arrival{At: at}
	}
	r.open.Bytes += int64(size) + r.unlogged
	gap, starved := now-r.arrivedAt, max(0, m.at()+r.base-r.arrivedAt)
	r.open.Starved += starved
	fade := 1 - min(gap, longestGap).Seconds()/rateMemory.Seconds()
	r.bytes, r.busy = r.bytes*fade+float64(size), r.busy*fade+min(gap-starved, longestGap).Seconds()
	r.arrivedAt, r.unlogged = now, 0

	r.report.received += int64(size)
	r.report.largest = max(r.report.largest, int64(size))
	if m.sent > r.report.echo.sent {
		r.report.echo, r.report.queuedMicros = m, (now - m.at() - r.base).Microseconds()
	}
}

func (r *receiver) reportAt(now time.Duration) report {
	report := r.report
	report.heldMicros = max(now-r.arrivedAt, 0).Microseconds()
	report.rate = int64(r.bytes / max(r.busy, minBusy.Seconds()))
	return report
}

func (r *receiver) closeArrival() {
	if r.open.Bytes == 0 {
		return
	}
	for _, v := range [...]int64{(r.open.At - r.loggedTo).Milliseconds(), r.open.Bytes, r.open.Starved.Milliseconds()} {
		r.log = binary.AppendUvarint(r.log, uint64(v))
	}
	r.loggedTo = r.open.At
}

// A logReader decodes a log as it grows.
type logReader struct {
	read     int
	arrivals []Arrival
}

// advance stops at an entry that is incomplete or absurd.
func (l *logReader) advance(log []byte) {
	const longest = 2 * int64(MaxDuration/time.Millisecond)
	for {
		gap, rest := takeNumber(log[l.read:])
		bytes, rest := takeNumber(rest)
		starved, rest := takeNumber(rest)
		if min(gap, bytes, starved) < 0 || max(l.end().Milliseconds()+gap, starved) > longest || bytes > maxWindow {
			return
		}
		l.read = len(log) - len(rest)
		l.arrivals = append(l.arrivals, Arrival{
			At: l.end() + time.Duration(gap)*time.Millisecond, Bytes: bytes, Starved: time.Duration(starved) * time.Millisecond,
		})
	}
}

func (l *logReader) end() time.Duration {
	if len(l.arrivals) == 0 {
		return 0
	}
	return l.arrivals[len(l.arrivals)-1].At
}
