package saturator

import (
	"errors"
	"fmt"
	"time"
)

// Progress is the state of a recording under way.
type Progress struct {
	// Recorded is negative during the LeadIn.
	Recorded time.Duration
	// Used is the data spent so far, as far as the client has seen it.
	Used int64
	// Down and Up are the load that has arrived.
	Down, Up int64
	// DownBacklog and UpBacklog are how long the latest datagrams waited.
	DownBacklog, UpBacklog time.Duration
}

// Progress returns a snapshot.
func (r *Recorder) Progress(now time.Duration) Progress {
	c := &r.client
	if !c.running() {
		return Progress{Recorded: -LeadIn}
	}
	if c.ending != NotEnded {
		now = c.stoppedAt
	}
	return Progress{
		Recorded: now - c.start - LeadIn,
		Used:     c.out.sent + c.in.report.echo.sent + c.reports,
		Down:     c.in.report.received, Up: c.out.delivered,
		DownBacklog: micros(c.in.report.queuedMicros), UpBacklog: c.out.backlog,
	}
}

// A Result is a finished recording.
type Result struct {
	Ending Ending
	// Length is the time that both directions cover.
	Length   time.Duration
	Down, Up Direction
}

// A Direction is the arrivals of a Result one way, timed from the end of the
// LeadIn. Where the link ran dry for a moment, they include an estimate.
type Direction []Arrival

// Result returns as much as has been recorded, or why there is nothing.
func (r *Recorder) Result() (Result, error) {
	c := &r.client
	if r.err != nil {
		return Result{}, r.err
	}
	length := (min(c.logged(), c.stoppedAt-c.start) - LeadIn).Truncate(time.Millisecond)
	res := Result{Ending: c.ending, Length: length, Down: cut(c.down.arrivals, length), Up: cut(c.up.arrivals, length)}
	switch {
	case c.running() && length >= MinDuration && len(res.Down) > 0 && len(res.Up) > 0:
		return res, nil
	case c.ending == DataCap:
		return Result{}, errors.New("the data cap was reached before a second was recorded: this link needs a higher one")
	case c.ending == TimeUp:
		return Result{}, errors.New("one direction carried too little to record: try again where there is signal, or for longer")
	default:
		return Result{}, fmt.Errorf("nothing was recorded: %v within the first %v", c.ending, LeadIn+MinDuration)
	}
}

func cut(arrivals []Arrival, length time.Duration) Direction {
	d := between(fillDrySpells(arrivals), LeadIn, LeadIn+length)
	for i := range d {
		d[i].At -= LeadIn
	}
	return d
}

// Opportunities returns the instants by which each further size bytes had crossed.
func (d Direction) Opportunities(size int64) (times []time.Duration) {
	var bytes int64
	for _, a := range d {
		for bytes += a.Bytes; bytes >= size; bytes -= size {
			times = append(times, a.At)
		}
	}
	return times
}

// StarvedSeconds returns the seconds, counted from 0, in which the link had
// nothing to carry for over 5% of the time. There the trace is an estimate.
func (d Direction) StarvedSeconds() (seconds []int) {
	var second int
	var starved time.Duration
	for _, a := range d {
		for from := max(a.At-a.Starved, 0); from < a.At; {
			if s := int(from / time.Second); s != second {
				second, starved = s, 0
			}
			to := min(a.At, time.Duration(second+1)*time.Second)
			if starved += to - from; starved > time.Second/20 && (len(seconds) == 0 || seconds[len(seconds)-1] < second) {
				seconds = append(seconds, second)
			}
			from = to
		}
	}
	return seconds
}
