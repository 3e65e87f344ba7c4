package transport

import (
	"time"

	"sprouttunnel/forecast"
	"sprouttunnel/internal/congestion"
	"sprouttunnel/internal/congestion/control"
	"sprouttunnel/internal/ring"
	"sprouttunnel/internal/wire"
)

// A sender is what one end knows of the direction that it sends in.
type sender struct {
	controller congestion.Sender
	history    history
	splitter   splitter
	// flights are the numbered packets on their way, and copies and trials those that
	// other paths have sent and this one should too: of calls, and to learn its rate.
	flights        ring.Queue[flight]
	copies, trials ring.Queue[int64]
	// floorDue is set while the peer waits for packets that were abandoned.
	floorDue bool

	// sent, settled and lost are counts of bytes. awaited is the value of sent
	// after the last datagram that carried packets or a probe, and asked after the
	// last that draws a report.
	sent, settled, lost, awaited, asked int64
	// epochStart and epochStartAt mark where the present epoch began.
	epochStart   int64
	epochStartAt time.Duration

	// dataAt is when packets last left, beatAt a heartbeat, and askedAt either.
	dataAt, beatAt, askedAt time.Duration
	// waitingSince is when the wait for the next progress began.
	waitingSince time.Duration
	// unansweredFrom is when the oldest datagram that awaits a report left.
	unansweredFrom time.Duration
	// readyAt is when the controller wants to be asked again.
	readyAt time.Duration

	losses lossRecord

	rebase bool
	// hasAccess is set once the peer has reported an access delay, which the first release never does.
	hasAccess bool

	// These come from the latest report.
	forecast            forecast.Forecast
	echo                time.Duration
	rtt, queued, access time.Duration
	report              congestion.Report
	status              control.Status
	reportInterval      time.Duration
	sentRate, loss      meter
}

func (s *sender) startEpoch(now time.Duration, controller congestion.Sender) {
	s.controller, s.status = controller, controller.Status()
	s.epochStart, s.epochStartAt, s.waitingSince, s.unansweredFrom = s.sent, now, now, now
	s.forecast, s.rtt, s.queued, s.access = forecast.Forecast{}, 0, 0, 0
	s.readyAt, s.losses = now, lossRecord{lossyUntil: now, randomUntil: now}
}

// inFlight leaves out what was sent before a reset: it fills no queue here.
func (s *sender) inFlight() int64 { return s.sent - max(s.settled, s.epochStart) }

// onFeedback passes a report to the controller. It came in a datagram that
// arrived at now, after waiting for returnQueued.
func (p *Path) onFeedback(now, returnQueued time.Duration, f *wire.Feedback, byChance bool) {
	s := &p.out
	settled := wire.Unwrap(f.Settled, wire.SeqBits, s.settled)
	echo := wire.Unstamp(f.Echo, now-returnQueued-f.Held-f.Queued)
	if settled < s.settled || settled > s.sent || echo+f.Held > now+maxEchoLead {
		p.ignoreReport(now)
		return
	}
	p.ignored = reportRun{}
	lost := int64(f.Lost-uint16(s.lost/wire.LostUnit)) * wire.LostUnit
	s.lost += lost
	progress := settled - max(s.settled, s.epochStart)
	if settled > s.settled {
		s.waitingSince = now
	}
	s.settled = settled
	s.history.trim(settled)
	if progress < 0 || settled == s.epochStart {
		return // it describes the old path
	}
	p.seenEpoch = p.epoch
	lost = min(lost, progress)
	received := surelyReceived(progress - lost)
	lost = max(0, lost-p.mtu.onReport(now, settled, received, lost))

	echo = min(echo, now)
	rtt := max(now-echo-f.Held, wire.StampUnit)
	r := &s.report
	*r = congestion.Report{
		Now: now, Received: received, Lost: lost, ByChance: byChance, InFlight: s.inFlight(),
		MinRTT: max(rtt-f.Queued-returnQueued, wire.StampUnit),
		Queued: f.Queued, Cut: min(echo+f.Queued+f.Held, now), Forecast: f.Forecast,
		Access: s.access, Cautious: !s.hasAccess, RealTime: p.conn.queue.RealTime(now),
	}
	if progress > 0 || echo > s.echo {
		r.RTT, r.SentAt = rtt, echo
		s.echo, s.rtt, s.queued = echo, rtt, f.Queued
	}
	if r.Backlog = max(s.history.sentBefore(r.Cut, s.sent)-settled, 0); r.Backlog > 0 {
		// Bytes missing before the echoed datagram are lost, not waiting.
		r.Overdue = max(r.Cut-max(s.history.timeOf(settled), echo), 0)
		r.Stalled = min(f.Held, r.Overdue)
	}
	s.forecast = f.Forecast
	s.loss.add(now, float64(lost))
	s.controller.Feedback(r)
	s.readyAt = now
	status := s.controller.Status()
	if status.Rebases != s.status.Rebases {
		s.rebase = !s.rebase
	}
	s.status, s.reportInterval = status, p.reportInterval()
	s.unansweredFrom = max(s.unansweredFrom, s.history.timeOf(settled), echo)
	p.judgeLoss(r)
	p.conn.surveyPaths()
}
