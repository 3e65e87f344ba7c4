package tcp

import (
	"math"
	"time"
)

// initialWindow is RFC 6928's.
const initialWindow = 10

// Unlimited is more segments than any run can send.
const Unlimited = math.MaxInt64 / 4

// Config describes a connection that has just finished its handshake.
type Config struct {
	// RTT is the round trip that the handshake measured.
	RTT time.Duration
	// Buffer is the most segments that may be unacknowledged.
	Buffer int
	ECN    bool
	// NoHyStart stays in slow start until a loss, and so fills a queue in seconds.
	NoHyStart bool
}

// Stats count what befell a sender.
type Stats struct {
	Segments    int64 `json:"segments"`
	Retransmits int64 `json:"retransmits"`
	// Reductions are responses to loss or to a mark, short of a timeout.
	Reductions int64 `json:"reductions"`
	Timeouts   int64 `json:"timeouts"`
	// Undone are the reductions and timeouts that proved needless.
	Undone int64 `json:"undone"`
}

// A Sender sends what it is given as fast as its window allows, without pacing.
type Sender struct {
	config Config
	send   func(Segment)
	stats  *Stats

	board   scoreboard
	backlog int64 // written and not yet sent
	rtt     roundTrip

	window, threshold int
	cubic             cubic
	hystart           hystart
	usage             usage
	lastSent          time.Duration

	recovery
	timers
}

// usage is how much of the window the last round trip used.
type usage struct {
	roundEnd int64
	most     int
	full     bool
}

// NewSender returns an idle sender that adds its counts to stats.
func NewSender(c Config, stats *Stats, send func(Segment)) *Sender {
	s := &Sender{config: c, send: send, stats: stats, rtt: newRoundTrip(c.RTT), window: initialWindow, threshold: math.MaxInt}
	s.hystart.startRound(0, 0)
	s.timeout, s.deadline = s.rtt.timeout(), Never
	return s
}

// Window returns the congestion window in segments.
func (s *Sender) Window() int { return s.window }

// RTT returns the smoothed round trip.
func (s *Sender) RTT() time.Duration { return s.rtt.smoothed }

// Write adds segments to send.
func (s *Sender) Write(now time.Duration, segments int64) {
	if idle := now - s.lastSent; s.board.records.Len() == 0 && s.board.unacked > 0 {
		s.cubic.epoch = min(now, s.cubic.epoch+idle) // the curve stands still meanwhile
		if idle > s.timeout {
			s.restartAfterIdle(idle)
		}
	}
	s.backlog += segments
	s.transmit(now)
}

// Stop discards what has not been sent yet.
func (s *Sender) Stop() { s.backlog = 0 }

// restartAfterIdle halves the window for each timeout of silence (RFC 2861).
func (s *Sender) restartAfterIdle(idle time.Duration) {
	s.threshold = s.rememberedThreshold()
	s.window = max(s.window>>(idle/s.timeout), min(s.window, initialWindow))
}

func (s *Sender) rememberedThreshold() int {
	if s.reducing() {
		return s.threshold
	}
	return max(s.threshold, s.window*3/4)
}

// Receive takes one acknowledgement.
func (s *Sender) Receive(now time.Duration, a *Ack) {
	if a.Next < s.board.unacked {
		return
	}
	n := s.board.apply(now, a, s.rtt.least)
	s.sampleRTT(now, a, n)
	if n.advanced {
		s.timeoutsInARow = 0
	}
	newlyLost := s.react(now, a, n)
	if s.reducing() {
		s.reduceInProportion(n.delivered, n.advanced && newlyLost == 0)
	} else if n.advanced {
		s.grow(now, n.delivered)
	}
	if (n.advanced || s.timer == reorderTimer) && s.recheckAt == Never {
		s.restartTimer(now)
	}
	s.transmit(now)
}

func (s *Sender) sampleRTT(now time.Duration, a *Ack, n news) {
	rtt := n.oldestRTT
	if n.original < 0 {
		if !n.advanced {
			return
		}
		rtt = time.Duration(stamp(now)-a.Echo) * time.Millisecond
	}
	s.rtt.sample(max(rtt, time.Microsecond), s.board.unacked, s.board.next())
	s.timeout = s.rtt.timeout()

	// Cubic distrusts the first second of an epoch, when the old queue is draining.
	if n.original < 0 || (s.cubic.started && now-s.cubic.epoch < time.Second) {
		return
	}
	if s.cubic.minDelay == 0 || n.newestRTT < s.cubic.minDelay {
		s.cubic.minDelay = n.newestRTT
	}
	if s.config.NoHyStart || s.hystart.done || s.window >= s.threshold {
		return
	}
	if s.board.unacked > s.hystart.roundEnd {
		s.hystart.startRound(now, s.board.next())
	}
	if s.window >= hystartMinWindow && s.hystart.sample(now, n.newestRTT, s.cubic.minDelay) {
		s.threshold = s.window
	}
}

// grow opens the window, unless something else is what holds the sender back.
func (s *Sender) grow(now time.Duration, acked int) {
	slowStart := s.window < s.threshold
	if !s.usage.full && (!slowStart || s.window >= 2*s.usage.most) {
		return
	}
	if slowStart {
		used := min(acked, s.threshold-s.window)
		s.window += used
		acked -= used
	}
	if acked > 0 {
		s.window = s.cubic.grow(now, s.window, acked)
	}
}

func (s *Sender) transmit(now time.Duration) {
	for s.board.inFlight() < s.window && s.board.count[lost] > 0 && !s.prefersNewData() {
		s.resend(now, s.board.firstLost())
	}
	before := s.board.next()
	for s.board.inFlight() < s.window && s.hasNewData() {
		s.sendNew(now)
	}
	full := s.board.inFlight() >= s.window
	if s.board.next() == before && !full {
		return
	}
	if u, out := &s.usage, s.board.records.Len(); full || s.board.unacked >= u.roundEnd || (!u.full && out > u.most) {
		*u = usage{roundEnd: s.board.next(), most: out, full: full}
	}
	if s.board.next() > before {
		s.armForNewData(now, before == s.board.unacked)
	}
}

func (s *Sender) hasNewData() bool { return s.backlog > 0 && s.board.records.Len() < s.config.Buffer }

func (s *Sender) sendNew(now time.Duration) {
	s.backlog--
	s.emit(now, Segment{Seq: s.board.next(), Markable: s.config.ECN, CWR: s.announceReduction})
	s.announceReduction = false
}

func (s *Sender) resend(now time.Duration, seq int64) {
	s.stats.Retransmits++
	s.undo.resent(now, seq)
	s.emit(now, Segment{Seq: seq})
	if seq == s.board.unacked && s.timer != reorderTimer {
		s.arm(retransmitTimer, now+s.timeout)
	}
}

func (s *Sender) emit(now time.Duration, segment Segment) {
	s.stats.Segments++
	s.sentInReduction++
	s.lastSent, segment.Stamp = now, stamp(now)
	s.board.sent(now, segment.Seq)
	s.send(segment)
}
