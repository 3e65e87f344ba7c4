package history

import (
	"cmp"
	"maps"
	"slices"
	"time"

	"sprouttunnel/internal/status"
)

const (
	// callGap is the silence that ends a call. A shorter one may be an outage, or a reconnection.
	callGap = 15 * time.Second
	// maxCall is where a call is cut in two, so that a report need look only so far back for one.
	maxCall = 12 * time.Hour
	// momentGap is the good time within which two bad seconds are one moment.
	momentGap = 2 * time.Second
	// maxMoments keeps a call's row to about 2 kB.
	maxMoments = 10
)

// A callTracker follows the call in progress.
type callTracker struct {
	// call is nil between calls.
	call          *Call
	send, receive qualityMeter
	judge         judge
	// lastEnd keeps a call's start from reaching back into the one before.
	lastEnd time.Time
}

// observe takes the time between two snapshots, and puts the call so far in rows.
func (t *callTracker) observe(start time.Time, span time.Duration, last, next status.Snapshot, rows *batch) (sec second, judged bool) {
	end := start.Add(max(span.Round(time.Second), time.Second))
	if c := t.call; c != nil && (start.Sub(c.end()).Abs() > callGap || end.Sub(c.Start) > maxCall) {
		*t = callTracker{lastEnd: c.end()}
	}
	was, is := relayOf(last), relayOf(next)
	var age float64
	for _, c := range is.Conversations {
		age = max(age, c.CallSeconds)
	}
	// A conversation is listed for a second after its last packet. A stall shows in the delay instead.
	quiet := !carriedPackets(was, is) && is.Send.PeakQueueDelaySeconds < lateDelay && is.State == status.StateConnected
	if age == 0 || quiet || next.PausedSeconds > 0 {
		return second{}, false
	}
	if t.call == nil {
		t.call = &Call{Start: end.Add(-min(duration(age), maxCall/2)), BadSeconds: map[Cause]float64{}}
		if t.call.Start.Before(t.lastEnd) {
			t.call.Start = start
		}
	}
	c := t.call
	sec = t.judge.second(start, last, next)
	c.Seconds = max(c.Seconds, end.Sub(c.Start).Seconds())
	c.Send, c.Receive = t.send.add(sec.send), t.receive.add(sec.receive)
	if sec.cause != "" {
		c.addBadTime(start, end, sec)
	}
	stored := *c
	stored.BadSeconds, stored.Moments = maps.Clone(c.BadSeconds), slices.Clone(c.Moments)
	rows.putCall(stored)
	return sec, true
}

func (c *Call) addBadTime(start, end time.Time, sec second) {
	direction := "both"
	if !sec.send.bad() {
		direction = "receive"
	} else if !sec.receive.bad() {
		direction = "send"
	}
	c.BadSeconds[sec.cause] += end.Sub(start).Seconds()
	c.reviseOnset(start, sec.cause)
	if n := len(c.Moments); n == 0 || !c.Moments[n-1].goesOn(start, sec.cause) {
		if n == maxMoments {
			least := slices.MinFunc(c.Moments, func(a, b Moment) int {
				return cmp.Or(cmp.Compare(a.Seconds, b.Seconds), cmp.Compare(a.WorstDelaySeconds, b.WorstDelaySeconds))
			})
			c.Moments = slices.DeleteFunc(c.Moments, func(m Moment) bool { return m == least })
		}
		c.Moments = append(c.Moments, Moment{Start: start, Cause: sec.cause, Link: sec.link, Direction: direction})
	}
	m := &c.Moments[len(c.Moments)-1]
	if m.Direction != direction {
		m.Direction = "both"
	}
	m.Seconds = end.Sub(m.Start).Seconds()
	m.WorstDelaySeconds = rounded(max(m.WorstDelaySeconds, sec.send.worstDelay, sec.receive.worstDelay))
	m.WorstLoss = rounded(max(m.WorstLoss, sec.send.loss, sec.receive.loss))
}

// reviseOnset gives an outage the second or two in which it began, when it looked like a slow link.
func (c *Call) reviseOnset(at time.Time, cause Cause) {
	if len(c.Moments) == 0 || !slices.Contains([]Cause{CauseNoLink, CausePortal, CauseRelay, CauseSilence, CauseMove}, cause) {
		return
	}
	m := &c.Moments[len(c.Moments)-1]
	if m.Seconds > 2 || !m.Start.Add(duration(m.Seconds)).Equal(at) || (m.Cause != CauseSlowLink && m.Cause != CauseTransfer) {
		return
	}
	if c.BadSeconds[m.Cause] -= m.Seconds; c.BadSeconds[m.Cause] <= 0 {
		delete(c.BadSeconds, m.Cause)
	}
	c.BadSeconds[cause] += m.Seconds
	m.Cause = cause
}

func (m Moment) goesOn(at time.Time, cause Cause) bool {
	return cause == m.Cause && at.Sub(m.Start) <= duration(m.Seconds)+momentGap
}

// A qualityMeter adds up one direction's seconds.
type qualityMeter struct {
	// delays are in order, in milliseconds.
	delays      []uint16
	worst, loss float64
}

func (q *qualityMeter) add(l leg) Quality {
	delay := uint16(min(whole(l.delay*1e3), 60_000))
	place, _ := slices.BinarySearch(q.delays, delay)
	q.delays = slices.Insert(q.delays, place, delay)
	q.worst, q.loss = max(q.worst, l.worstDelay), q.loss+l.loss
	n := len(q.delays)
	return Quality{DelaySeconds: float64(q.delays[n/2]) / 1e3, WorstDelaySeconds: rounded(q.worst), Loss: rounded(q.loss / float64(n))}
}
