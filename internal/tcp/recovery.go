package tcp

import "time"

type phase uint8

const (
	open       phase = iota
	yielding         // reducing the window with nothing to repair
	repairing        // reducing it while resending
	restarting       // in slow start after a timeout
)

// dupThreshold segments beyond a gap prove a loss on a path that keeps order.
const dupThreshold = 3

type recovery struct {
	phase phase
	// phaseEnd is the segment whose acknowledgement ends the phase.
	phaseEnd int64

	priorWindow                           int
	deliveredInReduction, sentInReduction int
	announceReduction                     bool

	undo undo
	// doubtTimeout holds while F-RTO has not ruled out that the timeout was needless.
	doubtTimeout bool
	holdRepairs  bool
}

// undo keeps what it takes to tell that a reduction was needless, and to reverse it.
type undo struct {
	possible      bool
	threshold     int
	anyResent     bool
	firstStamp    uint32 // of the first retransmission
	highestResent int64
	unrefuted     int // retransmissions not reported as duplicates
}

func (u *undo) resent(now time.Duration, seq int64) {
	u.highestResent = max(u.highestResent, seq)
	if !u.anyResent {
		u.anyResent, u.firstStamp = true, stamp(now)
	}
	u.unrefuted++
}

func (s *Sender) reducing() bool { return s.phase == yielding || s.phase == repairing }

// prefersNewData holds while what seems lost may be only late.
func (s *Sender) prefersNewData() bool {
	return s.holdRepairs || (s.phase == restarting && s.doubtTimeout && s.timeoutsInARow == 0 && s.hasNewData())
}

// react moves between phases, and returns the number of segments newly lost.
func (s *Sender) react(now time.Duration, a *Ack, n news) int {
	if a.reportsDuplicate() {
		s.undo.unrefuted--
	}
	if a.ECE {
		s.undo.possible = false
	}
	s.judgeProbe(a)
	finished := s.board.unacked >= s.phaseEnd
	if s.holdRepairs = s.reconsider(a, n, finished); s.holdRepairs {
		return 0
	}
	if s.phase != open && finished && (s.phase != yielding || s.board.unacked > s.phaseEnd) {
		if s.reducing() {
			s.window = s.threshold
		}
		s.phase = open
	}
	if a.ECE && s.phase == open {
		s.beginReduction(yielding)
	}
	return s.detectLoss(now)
}

// reconsider undoes the last reduction if the originals arrived after all. It
// returns true if they seem to be arriving, but it is too soon to be sure.
func (s *Sender) reconsider(a *Ack, n news, finished bool) bool {
	u := &s.undo
	judged := u.possible && u.anyResent
	echoesOriginal := judged && n.advanced && stampBefore(a.Echo, u.firstStamp)
	testing := s.phase == restarting && s.doubtTimeout
	switch {
	case echoesOriginal && s.phase == repairing && !finished && s.board.unacked <= u.highestResent:
		return true
	case echoesOriginal, testing && n.original >= 0 && n.original < s.phaseEnd:
		s.board.pardon()
		s.reverse()
	case judged && u.unrefuted <= 0:
		s.reverse()
	case testing && !n.advanced && s.board.next() > s.phaseEnd:
		s.doubtTimeout = false
	}
	return false
}

func (s *Sender) detectLoss(now time.Duration) int {
	slack := min(s.rtt.least/4, s.rtt.smoothed)
	if !s.board.reordering && (s.phase >= repairing || s.board.count[sacked] >= dupThreshold) {
		slack = 0
	}
	var found int
	if found, s.recheckAt = s.board.detect(now, slack); s.recheckAt != Never {
		s.arm(reorderTimer, s.recheckAt)
	}
	switch {
	case s.board.count[lost] == 0:
	case s.phase == open:
		s.beginReduction(repairing)
	case s.phase == yielding:
		s.phase, s.phaseEnd = repairing, s.board.next()
	}
	return found
}

func (s *Sender) beginReduction(p phase) {
	s.stats.Reductions++
	s.lowerThreshold()
	s.undo.possible = p == repairing
	s.phase, s.phaseEnd = p, s.board.next()
	s.deliveredInReduction, s.sentInReduction = 0, 0
}

func (s *Sender) lowerThreshold() {
	s.undo = undo{possible: true, threshold: s.rememberedThreshold()}
	s.priorWindow, s.threshold = s.window, s.cubic.reduce(s.window)
	s.announceReduction, s.probe = s.config.ECN, probe{}
}

// reduceInProportion sets the window so that it reaches the threshold as the phase ends (RFC 6937).
func (s *Sender) reduceInProportion(delivered int, progress bool) {
	if delivered == 0 {
		return
	}
	s.deliveredInReduction += delivered
	var allowed int
	if room := s.threshold - s.board.inFlight(); room < 0 {
		allowed = (s.threshold*s.deliveredInReduction+s.priorWindow-1)/s.priorWindow - s.sentInReduction
	} else {
		allowed = max(s.deliveredInReduction-s.sentInReduction, delivered)
		if progress {
			allowed++
		}
		allowed = min(allowed, room)
	}
	if s.sentInReduction == 0 {
		allowed = max(allowed, 1)
	}
	s.window = max(1, s.board.inFlight()+max(allowed, 0))
}

// reverse undoes a needless reduction or timeout.
func (s *Sender) reverse() {
	s.stats.Undone++
	if s.undo.possible {
		s.window, s.threshold = max(s.window, s.priorWindow), max(s.threshold, s.undo.threshold)
	}
	s.phase, s.undo, s.doubtTimeout = open, undo{}, false
}

// timeOut starts again from one segment.
func (s *Sender) timeOut(now time.Duration) {
	s.stats.Timeouts++
	s.board.timeOut(now)
	if s.phase == open || (s.phase == restarting && s.timeoutsInARow == 0) {
		s.lowerThreshold()
	}
	s.doubtTimeout = s.phase < repairing || s.timeoutsInARow > 0
	s.timeoutsInARow++
	s.phase, s.phaseEnd, s.probe = restarting, s.board.next(), probe{}
	s.window = s.board.inFlight() + 1
	s.cubic = cubic{}
	s.hystart.startRound(now, s.board.next())
	s.timeout = min(2*s.timeout, maxTimeout)
	s.resend(now, s.board.unacked)
}
