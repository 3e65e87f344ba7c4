package transport

import (
	"time"

	"sprouttunnel/internal/congestion"
	"sprouttunnel/internal/congestion/control"
	"sprouttunnel/internal/wire"
)

// A sender counts what one path has sent, matches the peer's reports against
// that, and passes them to the congestion controller.
type sender struct {
	controller congestion.Sender
	history    history
	// paper is set for the Sprout paper's engines, which need regular heartbeats.
	paper bool

	// sent, settled and lost are counts of bytes. awaited is the value of sent
	// after the last datagram that carried packets or a probe, and asked after the
	// last that asked for a report.
	sent, settled, lost, awaited, asked int64
	// epoch counts this end's resets, and seenEpoch is the last that the peer has reported on.
	epoch, seenEpoch uint8
	// epochStart is the value of sent when the present epoch began.
	epochStart int64
	rebase     bool
	ignored    ignoredReports

	// dataAt is when packets last left, beatAt a heartbeat, and askedAt either.
	dataAt, beatAt, askedAt time.Duration
	// sentAt is when any datagram last left.
	sentAt time.Duration
	// waitingSince is when the wait for the next progress began.
	waitingSince time.Duration
	// progressAt is when a report last settled more bytes.
	progressAt time.Duration
	// unansweredFrom is when the oldest datagram that awaits a report left.
	unansweredFrom time.Duration

	// These come from the latest report.
	report                    congestion.Report
	status                    control.Status
	echo, rtt, queued, access time.Duration
	forecastRate              float64
	// hasAccess is set once the peer has reported an access delay, which the first release never does.
	hasAccess bool
	// reportInterval is how long the peer may hold a report, and returnDelay how long one waits on its way here.
	reportInterval, returnDelay time.Duration

	packets        uint64
	sentRate, loss meter
	peakQueued     peak
}

func (s *sender) startEpoch(now time.Duration, controller congestion.Sender) {
	s.controller, s.status = controller, controller.Status()
	s.epochStart, s.waitingSince, s.unansweredFrom = s.sent, now, now
	s.forecastRate, s.rtt, s.queued, s.access, s.returnDelay = 0, 0, 0, 0, 0
}

// inFlight leaves out what was sent before a reset: it fills no queue here.
func (s *sender) inFlight() int64 { return s.sent - max(s.settled, s.epochStart) }

func (s *sender) awaitingReply() bool { return s.awaited > s.settled }

// record counts a datagram and returns its header. One that is loaded carries packets or
// a probe, and awaits a report.
func (s *sender) record(now time.Duration, bytes int, loaded, heartbeat bool) wire.Header {
	h := wire.Header{
		Seq: uint32(s.sent), Stamp: wire.Stamp(now), Throwaway: s.sent - s.history.add(now, s.sent),
		Path: s.epoch, Rebase: s.rebase,
	}
	s.sent, s.sentAt = s.sent+int64(bytes), now
	s.sentRate.add(now, float64(bytes))
	s.controller.Sent(now, bytes)
	if loaded || heartbeat {
		if s.asked <= s.settled {
			s.unansweredFrom = now
		}
		s.askedAt, s.asked = now, s.sent
	}
	if heartbeat {
		s.beatAt = now
	}
	if loaded {
		if !s.awaitingReply() {
			s.waitingSince = now
		}
		s.awaited = s.sent
	}
	return h
}

// settle matches feedback against what was sent. It came in a datagram that
// arrived at now, after waiting for returnQueued. The result is nil if the
// feedback is impossible or describes an earlier epoch.
func (s *sender) settle(now, returnQueued time.Duration, f *wire.Feedback) *congestion.Report {
	settled := wire.Unwrap(f.Settled, wire.SeqBits, s.settled)
	echo := wire.Unstamp(f.Echo, now-returnQueued-f.Held-f.Queued)
	if settled < s.settled || settled > s.sent || echo+f.Held > now+maxEchoLead {
		s.ignored.add(now)
		return nil
	}
	s.ignored.run = 0
	lost := int64(f.Lost-uint16(s.lost/wire.LostUnit)) * wire.LostUnit
	s.lost += lost
	progress := settled - max(s.settled, s.epochStart)
	if settled > s.settled {
		s.waitingSince, s.progressAt = now, now
	}
	s.settled = settled
	s.history.trim(settled)
	if progress < 0 || settled == s.epochStart {
		return nil
	}
	s.seenEpoch = s.epoch
	lost, echo = min(lost, progress), min(echo, now)
	rtt := max(now-echo-f.Held, wire.StampUnit)
	r := &s.report
	*r = congestion.Report{
		Now: now, Received: surelyReceived(progress - lost), Lost: lost, InFlight: s.inFlight(),
		MinRTT: max(rtt-f.Queued-returnQueued, wire.StampUnit),
		Queued: f.Queued, Cut: min(echo+f.Queued+f.Held, now), Forecast: f.Forecast,
		Access: s.access, Cautious: !s.hasAccess,
	}
	if progress > 0 || echo > s.echo {
		r.RTT, r.SentAt = rtt, echo
		s.echo, s.rtt, s.queued = echo, rtt, f.Queued
		s.peakQueued.add(now, f.Queued)
	}
	oldestAt := max(s.history.timeOf(settled), echo) // bytes missing before the echoed datagram are lost, not waiting
	if r.Backlog = max(s.history.sentBefore(r.Cut, s.sent)-settled, 0); r.Backlog > 0 {
		r.Overdue = max(r.Cut-oldestAt, 0)
		r.Stalled = min(f.Held, r.Overdue)
	}
	s.forecastRate, s.unansweredFrom = control.RateOf(&f.Forecast), max(s.unansweredFrom, oldestAt)
	return r
}

// feed passes a report from settle to the controller, once the caller has completed it.
func (s *sender) feed(r *congestion.Report) {
	s.loss.add(r.Now, float64(r.Lost))
	s.controller.Feedback(r)
	status := s.controller.Status()
	if status.Rebases != s.status.Rebases {
		s.rebase = !s.rebase
	}
	s.status = status
}
