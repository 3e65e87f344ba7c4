package tcp

import "time"

type timerKind uint8

const (
	retransmitTimer timerKind = iota
	probeTimer
	reorderTimer
)

// probeMargin is what Linux adds to two round trips before it probes.
const probeMargin = 2 * time.Millisecond

// timers is the sender's one timer, which serves three purposes in turn.
type timers struct {
	timer    timerKind
	deadline time.Duration

	timeout        time.Duration // with back-off
	timeoutsInARow int
	recheckAt      time.Duration // when RACK's slack runs out
	probe          probe
}

// A probe is a tail loss probe that has not been answered.
type probe struct {
	end    int64 // 0 if there is none
	resent bool
}

// Deadline returns when Tick is due.
func (s *Sender) Deadline() time.Duration { return s.deadline }

// Tick runs the timer.
func (s *Sender) Tick(now time.Duration) {
	if now < s.deadline {
		return
	}
	expired := s.timer
	s.arm(retransmitTimer, now+s.timeout)
	switch expired {
	case retransmitTimer:
		s.timeOut(now)
	case probeTimer:
		s.sendProbe(now)
	case reorderTimer:
		wasRepairing := s.phase == repairing
		if s.detectLoss(now); s.phase == repairing && !wasRepairing {
			s.reduceInProportion(1, false)
		}
		s.transmit(now)
	}
}

func (s *Sender) arm(kind timerKind, at time.Duration) { s.timer, s.deadline = kind, at }

func (s *Sender) mayProbe() bool { return s.phase <= yielding && s.board.count[sacked] == 0 }

func (s *Sender) probeDelay() time.Duration {
	if s.board.records.Len() == 1 {
		return 2*s.rtt.smoothed + minTimeout // its acknowledgement may be delayed
	}
	return 2*s.rtt.smoothed + probeMargin
}

func (s *Sender) restartTimer(now time.Duration) {
	switch {
	case s.board.records.Len() == 0:
		s.arm(retransmitTimer, Never)
	case s.mayProbe():
		s.arm(probeTimer, now+min(s.probeDelay(), s.timeout))
	default:
		s.arm(retransmitTimer, now+s.timeout)
	}
}

// armForNewData puts off the probe, but not past the oldest segment's timeout.
func (s *Sender) armForNewData(now time.Duration, wasIdle bool) {
	if wasIdle {
		s.restartTimer(now)
	} else if s.timer != reorderTimer && s.mayProbe() {
		at := now + s.probeDelay()
		if oldest := s.board.at(s.board.unacked).sentAt + s.timeout; oldest > now {
			at = min(at, oldest)
		}
		s.arm(probeTimer, at)
	}
}

func (s *Sender) sendProbe(now time.Duration) {
	if s.probe.end != 0 {
		return
	}
	if s.hasNewData() {
		s.sendNew(now)
	} else {
		s.resend(now, s.board.next()-1)
		s.probe.resent = true
	}
	s.probe.end = s.board.next()
}

// judgeProbe treats a probe that repaired a loss as congestion (RFC 8985, section 7.4).
func (s *Sender) judgeProbe(a *Ack) {
	switch {
	case s.probe.end == 0 || a.Next < s.probe.end:
	case !s.probe.resent || a.reportsDuplicate():
		s.probe = probe{}
	case a.Next > s.probe.end:
		s.beginReduction(yielding)
		s.window, s.phase = s.threshold, open
	}
}
