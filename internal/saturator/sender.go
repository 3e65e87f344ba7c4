package saturator

import (
	"math"
	"time"

	"sprouttunnel/internal/congestion"
)

// The paper keeps each direction's backlog between these: long enough that the
// link never starves, and short enough that the carrier does not start dropping.
const (
	MinBacklog = 750 * time.Millisecond
	MaxBacklog = 3 * time.Second
)

const (
	// targetBacklog lets the rate halve or double before a bound is met.
	targetBacklog = 1500 * time.Millisecond
	// LeadIn is the start of a recording, left out of its traces, during which
	// the backlogs build.
	LeadIn = 3 * time.Second

	fullSize = congestion.PacketBytes
	// safeSize crosses any path that can carry a tunnel. The first few datagrams
	// alternate with fullSize, which is used once one has arrived.
	safeSize   = 1280
	sizeTrials = 16

	initialWindow = 10 * fullSize
	// maxWindow holds targetBacklog at the highest rate.
	maxWindow = 100 << 20
	// spacing caps load at 500 Mbit/s each way, whatever the reports claim, so
	// that a recording cannot take a relay over. burst allows for late timers.
	spacing, burst = 24 * time.Microsecond, 3 * time.Millisecond
	// growth is the bytes by which the window may grow for each that arrives.
	growth = 8
	// Loss above overflowLoss, over the last lossMemory bytes, is a buffer that
	// cannot hold the backlog. Load is then paced at overflowGain times the rate,
	// which keeps it full, and overflowing, without wasting more of the data cap.
	overflowLoss, overflowGain, lossMemory = 0.2, 1.5, 200 * fullSize
	// retryAfter is how long a full window waits before one more train finds
	// out whether the rest were lost.
	retryAfter = 250 * time.Millisecond
	// longestPause is the most time between trains while the window has room.
	longestPause = 100 * time.Millisecond
	// minLoad is the share of the link's rate that late reports cannot hold back.
	minLoad = 0.25
	// longestSilence is how long an end goes on filling a link without a report.
	longestSilence = 10 * time.Second
)

// A sender keeps one direction backlogged. Its times count from the start of
// the recording.
//
// The paper holds a window in flight. On a single link that fixes only the sum
// of the two backlogs, and one soon takes it all. So the window here also grows
// with the age of the last report, by what the link will have carried since.
//
// That is a guess, and the link may run dry. Load therefore leaves in trains,
// each of which queues behind its own first datagram and so still shows the rate.
type sender struct {
	sent, settled, delivered int64
	rate                     rateGuess
	loss                     float64
	backlog                  time.Duration
	// knownAt is when a datagram sent would have reached the link just as the
	// last report was written, and heardAt is when that report came.
	knownAt, heardAt time.Duration

	datagrams       int
	fullSizeArrives bool
	pacedTo         time.Duration
	// The latest train began at trainAt, and lasts until sent passes trainEnd.
	trainAt  time.Duration
	trainEnd int64
}

// window is the load that may be unsettled when the last report is of that age.
func (s *sender) window(age time.Duration) int64 {
	// The target builds up over the first half of the LeadIn, so that reports
	// are still prompt while the rates are being found.
	target := min(s.knownAt, targetBacklog)
	unseen := age.Seconds()
	if bound := s.rate.horizon().Seconds(); unseen > bound {
		// When both directions slow down, each end's excess delays the other's
		// reports. Counting age ever less from here keeps that from feeding on itself.
		unseen = bound * (1 + math.Log(unseen/bound))
	}
	window := s.rate.after(age) * (target.Seconds() + unseen)
	return max(int64(min(window, maxWindow, float64(initialWindow+growth*s.delivered))), initialWindow)
}

// age is that of the last report. It stops growing after the longestSilence.
func (s *sender) age(now time.Duration) time.Duration {
	return max(min(now, s.heardAt+longestSilence)-s.knownAt, 0)
}

// room is the load that the window lacks.
func (s *sender) room(now time.Duration) int64 {
	return s.window(s.age(now)) - (s.sent - s.settled)
}

// appetite is the load that may leave before an answer to a message sent now
// could come: a window, which may meanwhile have doubled.
func (s *sender) appetite(now time.Duration) int64 {
	window := s.window(min(s.age(now), MaxBacklog))
	if now < LeadIn {
		// It has yet to reach its full size, by when answers will be slow.
		window = int64(min(s.rate.latest*(2*targetBacklog).Seconds(), float64(growth*window)))
	}
	return 2*window + creditMargin
}

func (s *sender) readyAt() time.Duration {
	if s.sent <= s.trainEnd {
		return s.pacedTo
	}
	// A pause that is short beside the reports' own delay costs nothing.
	next := s.trainAt + min((s.heardAt-s.knownAt)/4, longestPause)
	if s.room(max(next, s.heardAt)) < fullSize {
		next = s.trainAt + retryAfter
	}
	return max(s.pacedTo, next)
}

// trainBytes is the length of a train that starts now, beyond its first datagram.
func (s *sender) trainBytes(now time.Duration) int64 {
	bytes := s.room(now)
	if age := s.age(now); age > MinBacklog && now < s.heardAt+longestSilence {
		// With so old a report, the link may be dry although the window is full.
		rate := minLoad * min(s.rate.latest, s.rate.after(age))
		bytes = max(bytes, int64(rate*min(now-s.trainAt, retryAfter).Seconds()))
	}
	return bytes - fullSize
}

// send accounts for the next load datagram and returns its size.
func (s *sender) send(now time.Duration) int {
	if s.sent > s.trainEnd {
		s.trainAt, s.trainEnd = now, s.sent+s.trainBytes(now)
	}
	size := safeSize
	if s.fullSizeArrives || (s.datagrams < sizeTrials && s.datagrams%2 == 0) {
		size = fullSize
	}
	s.datagrams++
	s.sent += int64(size)
	gap := spacing
	if s.loss > overflowLoss {
		rate := overflowGain * max(s.rate.latest, s.rate.usual)
		gap = max(gap, min(time.Duration(fullSize/(rate+1)*float64(time.Second)), retryAfter))
	}
	s.pacedTo = max(s.pacedTo, now-burst) + gap
	return size
}

func (s *sender) hear(now time.Duration, r report) {
	knownAt := r.echo.at() + micros(r.queuedMicros) + micros(r.heldMicros)
	if r.received == 0 || r.echo.sent < s.settled || r.echo.sent > s.sent || (r.echo.sent == s.settled && knownAt < s.knownAt) {
		return
	}
	delivered := max(s.delivered, min(r.received, s.sent))
	if settled := float64(r.echo.sent - s.settled); settled > 0 {
		lost := 1 - float64(delivered-s.delivered)/settled
		s.loss += (lost - s.loss) * settled / (settled + lossMemory)
		s.rate.learn(float64(r.rate), knownAt-s.knownAt)
	}
	s.settled, s.delivered = r.echo.sent, delivered
	s.backlog, s.knownAt, s.heardAt = micros(r.queuedMicros), knownAt, now
	s.fullSizeArrives = s.fullSizeArrives || r.largest > (safeSize+fullSize)/2 // NAT64 changes sizes a little
}
