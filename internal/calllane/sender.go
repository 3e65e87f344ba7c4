package calllane

import (
	"time"

	"sprouttunnel/internal/congestion/control"
	"sprouttunnel/internal/ring"
	"sprouttunnel/internal/wire"
)

const (
	// Probes are eagerProbe apart while they overtake but have yet to prove anything, and fastProbe apart on an
	// isolated lane. Otherwise one each slowProbe races a backlog, and one each idleProbe keeps a NAT's mapping.
	eagerProbe, fastProbe, slowProbe, idleProbe = 40 * ms, 100 * ms, 300 * ms, time.Second
	// On a slow link they keep to probeShare of it, as far as they can.
	probeShare, probeBytes = 0.005, 60
	// The lane has failed when maxUnanswered datagrams have no report, and for silenceMargin the
	// main lane has kept delivering what left after the first of them. A lane that is only slow keeps reporting.
	maxUnanswered, silenceMargin = 3, 250 * ms
	// maxInFlight bounds the times kept. It is under half of the range of a datagram's number.
	maxInFlight = 1 << 14
	// maxHeld is how long the window may keep holding a call back before the lane gives up ECT(1).
	// A pause of heldBreak shows that the call has caught up.
	maxHeld, heldBreak = 300 * ms, 5 * ms
	// crowdedMemory is how long transfers then yield.
	crowdedMemory = 3 * time.Second
	// ECT(1) is tried again after minECTRest, and twice as long after each failure.
	minECTRest, maxECTRest = 4 * time.Second, 4 * time.Minute
)

// A Sender decides whether the call lane is used, how it is marked, and how fast it may send.
//
// It starts with ECT(1). If the network mistreats that, or a call needs more than
// the marks allow, it goes on unmarked, which still serves where each flow has a queue.
// After any such change the calls use the main lane until the queue has been judged anew.
type Sender struct {
	number uint16
	// unanswered holds when the datagrams after the newest reported left.
	unanswered ring.Queue[time.Duration]
	last       wire.LaneReport
	lost       uint16
	// overtaken counts the main lane's reports, since overtakenAt, of datagrams later than the first unanswered.
	overtaken   int
	overtakenAt time.Duration

	queue Queue
	// answered is set once a report has come under the present marking, and refused if none does even unmarked.
	answered, refused bool
	// plain is set while datagrams are not marked, which lasts until ectAt at least.
	plain          bool
	ectAt, ectRest time.Duration

	window window
	// The window has held packets back from heldFrom to heldUntil, with no break.
	heldFrom, heldUntil time.Duration
	// The next probe is due interval after probedAt.
	probedAt, interval time.Duration
	ripples            ripples
	crowdedUntil       time.Duration
}

// Reset forgets what is known of the network.
func (s *Sender) Reset(now time.Duration) {
	s.restart(now, false)
	s.refused, s.ectRest, s.probedAt, s.crowdedUntil = false, 0, now-idleProbe, now
}

func (s *Sender) restart(now time.Duration, plain bool) {
	s.unanswered.Clear()
	s.overtaken, s.ripples = 0, ripples{dueAt: now}
	s.queue, s.answered, s.plain = Unknown, false, plain
	s.window, s.heldFrom, s.heldUntil = window{roundFrom: now, cutAt: now, paidAt: now}, now, now
}

func (s *Sender) giveUpECT(now time.Duration) {
	s.ectRest = min(max(2*s.ectRest, minECTRest), maxECTRest)
	s.ectAt = now + s.ectRest
	s.restart(now, true)
}

// Queue returns the kind of queue on the way to the peer.
func (s *Sender) Queue() Queue { return s.queue }

// Isolated reports whether the lane works and has a queue of its own.
func (s *Sender) Isolated() bool { return s.queue.isolates() }

// Crowded reports whether the calls have lately needed more of the link than the network gives one flow.
func (s *Sender) Crowded(now time.Duration) bool { return now < s.crowdedUntil }

// Silent reports whether nothing is known to have arrived under the present marking.
func (s *Sender) Silent() bool { return !s.answered }

// ProbeDue reports whether to send a probe. loaded says that the main lane
// may have a queue, and linkRate is what it carries.
func (s *Sender) ProbeDue(now time.Duration, loaded bool, linkRate float64) bool {
	affordable := time.Duration(min(probeBytes/(probeShare*max(linkRate, 1)), idleProbe.Seconds()) * float64(time.Second))
	s.interval = idleProbe
	switch {
	case s.refused:
	case !s.answered:
		s.interval = fastProbe
	case s.Isolated():
		s.interval = min(max(affordable, fastProbe), slowProbe)
	case loaded && s.last.Overtook:
		s.interval = max(affordable/2, eagerProbe)
	case loaded:
		s.interval = max(affordable, slowProbe)
	}
	return now-s.probedAt >= s.interval
}

// Resumed notes that the main lane has ended a pause, and so has its shortest queue.
// If probes overtake, the next should find that queue, because the others are judged against it.
func (s *Sender) Resumed(now time.Duration) {
	if s.looking() {
		s.probeAfter(now, minLead/2)
	}
}

// Ripple returns how long the transfers should now outrun the link, which is mostly zero.
func (s *Sender) Ripple(now time.Duration) time.Duration {
	if s.Isolated() {
		s.ripples = ripples{dueAt: now}
	}
	if !s.looking() || !s.ripples.take(now) {
		return 0
	}
	s.probeAfter(now, rippleSpan*3/4)
	return rippleSpan
}

// looking reports whether probes overtake, but have yet to show separate queues.
func (s *Sender) looking() bool { return s.last.Overtook && !s.Isolated() }

func (s *Sender) probeAfter(now, wait time.Duration) { s.probedAt = now + wait - s.interval }

// SendAt returns when packets may next leave.
func (s *Sender) SendAt(now time.Duration) time.Duration {
	at := s.window.sendAt(now)
	if at > now {
		if now-s.heldUntil > heldBreak {
			s.heldFrom = now
		}
		s.heldUntil = at
	}
	return at
}

// Sent records a datagram, and returns a header that lacks the main lane's fields.
func (s *Sender) Sent(now time.Duration, bytes int, probe bool) wire.LaneHeader {
	if probe {
		s.probedAt = now
	}
	if s.number++; s.unanswered.Len() == maxInFlight {
		s.unanswered.Pop()
	}
	s.unanswered.Push(now)
	s.window.sent(now, bytes)
	return wire.LaneHeader{Number: s.number, Stamp: wire.Stamp(now), ECT: !s.plain}
}

// OnReport takes the peer's report. rtt is the lane's round trip, and rate what it has lately sent.
func (s *Sender) OnReport(now, rtt time.Duration, rate float64, r wire.LaneReport) {
	// Reordering can make a datagram count as lost for a while.
	lost := max(int16(r.Newest-r.Received-s.lost), 0)
	received, marked := r.Received-s.last.Received, r.Marked-s.last.Marked
	s.last, s.lost, s.overtaken = r, s.lost+uint16(lost), 0
	if r.Crowded {
		s.crowdedUntil = now + crowdedMemory
	}
	inFlight := int(s.number - r.Newest)
	if inFlight >= s.unanswered.Len() {
		return // it tells nothing new of the present marking and network
	}
	for s.unanswered.Len() > inFlight {
		s.unanswered.Pop()
	}
	switch {
	case s.refused: // the port was at fault, so the marking may not have been
		s.Reset(now)
		return
	case s.plain && now >= s.ectAt && !Queue(r.Queue).isolates():
		s.restart(now, false)
		return
	case !s.plain && (r.ECNFailed || s.heldUntil-s.heldFrom > maxHeld):
		s.giveUpECT(now)
		return
	case !s.plain && s.Isolated():
		// With no sign of L4S the marking gains nothing, so it is not worth holding a call for.
		if s.window.observe(now, rtt, rate, int(received), int(marked), int(lost)); Queue(r.Queue) == Separate && s.window.tight(rate) {
			s.giveUpECT(now)
		}
	}
	s.queue, s.answered = Queue(r.Queue), true
}

// OnMainReport takes each report of the main lane. An outage stops both lanes, and so fails neither.
func (s *Sender) OnMainReport(r *control.Report) {
	if r.Stalled > silenceMargin/2 {
		s.overtaken = 0
	}
	if r.RTT == 0 || s.unanswered.Len() == 0 || r.SentAt <= *s.unanswered.At(0) {
		return
	}
	if s.overtaken++; s.overtaken == 1 {
		s.overtakenAt = r.Now
	}
	if min(s.overtaken, s.unanswered.Len()) < maxUnanswered || r.Now-s.overtakenAt < silenceMargin {
		return
	}
	if s.plain {
		s.refused = true
		s.restart(r.Now, true)
	} else {
		s.giveUpECT(r.Now)
	}
}
