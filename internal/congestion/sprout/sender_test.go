package sprout

import (
	"slices"
	"testing"
	"time"

	"sprouttunnel/forecast"
	"sprouttunnel/internal/congestion/control"
)

const rtt, reportEvery = 40 * ms, 10 * ms

// A script feeds a Sender reports of a path whose delay and loss the test dictates.
type script struct {
	*Sender
	now  time.Duration
	rate float64
	// busy keeps a bulk flow waiting.
	busy, realTime, cautious, byChance bool
	limit                              float64
	// states lists each state entered.
	states []state
}

func newScript() *script {
	return &script{Sender: NewSender(Profile("balanced"), 0), rate: 1e6, busy: true, realTime: true}
}

// cruising returns a script that a loss has taken out of startup.
func cruising() *script {
	s := newScript()
	s.run(100*ms, always(0))
	s.report(0, 1500, 1500)
	s.states = nil
	return s
}

func always(d time.Duration) func() time.Duration { return func() time.Duration { return d } }

func (s *script) report(queued time.Duration, sent, lost float64) {
	r := control.Report{
		Now: s.now, Received: int64(sent - lost), Lost: int64(lost), Congested: lost > 0 && !s.byChance, RateLimit: s.limit, PriorityLimit: s.limit,
		InFlight: int64(sent * ratio(rtt, reportEvery)), RealTime: s.realTime, Cautious: s.cautious,
		MinRTT: rtt, RTT: rtt + queued, SentAt: s.now - rtt - queued, Queued: queued, Cut: s.now - rtt,
	}
	r.Forecast[forecast.Ticks-1] = int64(s.rate * forecast.Life.Seconds())
	before := s.state
	if s.Feedback(&r); s.state != before {
		s.states = append(s.states, s.state)
	}
}

// run returns the rate sent.
func (s *script) run(d time.Duration, queued func() time.Duration) (rate float64) {
	for end := s.now + d; s.now < end; {
		var sent float64
		for range reportEvery / ms {
			s.now += ms
			for s.busy && sent < s.rate*reportEvery.Seconds() && s.SendAt(s.now, control.Demand{Bytes: 1500}) <= s.now {
				s.Sent(s.now, 1500)
				sent += 1500
			}
			if s.busy {
				s.limitedAt = s.now // the cap on sent stands in for the link
			}
		}
		s.report(queued(), sent, 0)
		rate += sent / d.Seconds()
	}
	return rate
}

func (s *script) expect(t *testing.T, want ...state) {
	t.Helper()
	if !slices.Equal(s.states, want) {
		t.Errorf("entered states %v, want %v", s.states, want)
	}
	s.states = nil
}

func TestStartupEndsAtAStandingQueueAndNotAtOneLateDatagram(t *testing.T) {
	s := newScript()
	s.run(100*ms, always(0))
	s.run(reportEvery, always(40*ms))
	s.run(100*ms, always(0))
	s.expect(t)
	s.run(2*reportEvery, always(40*ms))
	s.expect(t, cruise)
}

func TestStartupOutlastsTheWaitForASleepingRadio(t *testing.T) {
	s := newScript()
	s.run(100*ms, always(0))
	s.now += time.Second
	s.run(2*rtt, always(160*ms))
	s.expect(t)
	s.run(reportEvery, always(160*ms))
	s.expect(t, cruise)
}

// On a crawling link every datagram follows a pause.
func TestStartupEndsAtMoreDelayThanASleepingRadioExplains(t *testing.T) {
	s := newScript()
	s.run(100*ms, always(0))
	s.now += time.Second
	s.run(2*rtt, always(time.Second))
	s.expect(t, cruise)
}

func TestStartupOutlastsALossByChance(t *testing.T) {
	s := newScript()
	s.run(100*ms, always(0))
	s.byChance = true
	s.report(0, 1500, 1500)
	s.expect(t)
	s.byChance = false
	s.report(0, 1500, 1500)
	s.expect(t, cruise)
}

// The kernel hands over each flight at once, before any of it can leave.
func TestTheQueueHoldsSlowStartWhileTheRateIsAGuess(t *testing.T) {
	s := newScript()
	s.rate = 70e3
	for flight := 10.0 * control.PacketBytes; flight <= 80*control.PacketBytes; flight *= 2 {
		if limit := s.Status().QueueLimit; float64(limit) < flight {
			t.Fatalf("the queue holds %d bytes of a flight of %v", limit, flight)
		}
		s.now += rtt
		s.report(0, flight, 0)
	}
}

func TestAnUnfilledLinkStartsAgainUnlessItIsSlowAndHasACall(t *testing.T) {
	for _, c := range []struct {
		rate             float64
		busy, call, want bool
	}{{1e6, false, true, true}, {1e6, true, true, false}, {50e3, false, true, false}, {50e3, false, false, true}} {
		s := newScript()
		s.rate, s.realTime = c.rate, c.call
		s.run(100*ms, always(time.Second))
		s.busy = c.busy
		if s.run(restartAfter+time.Second, always(0)); (s.state == startup) != c.want {
			t.Errorf("%+v: state %v", c, s.state)
		}
	}
}

func TestOurOwnQueueIsDrainedNowAndThen(t *testing.T) {
	s := cruising()
	s.run(routineProbe+time.Second, func() time.Duration {
		if s.state == drain {
			if s.now < s.probe.listenAt && s.SendAt(s.now, control.Demand{}) != s.probe.listenAt {
				t.Error("a bulk flow may send in the pause")
			}
			if s.SendAt(s.now, control.Demand{Priority: true}) > s.now {
				t.Error("a call is held for a short queue")
			}
			return 0
		}
		return 12 * ms
	})
	s.expect(t, drain, cruise)
}

func TestADelayThatStaysTheSameIsALongerPath(t *testing.T) {
	s := cruising()
	for s.Status().Rebases == 0 && s.now < 5*time.Second {
		s.run(reportEvery, func() time.Duration { return min(s.path.queued+10*ms, 80*ms) })
	}
	s.expect(t, drain, cruise, drain, cruise, drain, cruise)
}

// rising returns a delay that grows as a rival's queue does.
func (s *script) rising() func() time.Duration {
	from := s.now
	return func() time.Duration { return min(s.path.queued+10*ms, 60*ms+(s.now-from)/20) }
}

// meetRival runs until the sender competes.
func (s *script) meetRival(t *testing.T) {
	t.Helper()
	for queue, end := s.rising(), s.now+3*time.Second; s.state != compete; s.run(reportEvery, queue) {
		if s.now > end {
			t.Fatalf("state %v beside a rival", s.state)
		}
	}
}

func TestCubicsPlateauIsNotALongerPath(t *testing.T) {
	s := cruising()
	s.meetRival(t)
	plateau := always(s.path.queued)
	if s.run(10*time.Second, plateau); !s.Status().Competing {
		t.Errorf("%+v after a plateau", s.Status())
	}
	if s.run(10*time.Second, plateau); s.Status().Rebases == 0 {
		t.Errorf("%+v after a delay that never changed again", s.Status())
	}
}

func TestAPathThatGrowsTwiceInARowMayBeARival(t *testing.T) {
	s := cruising()
	for s.Status().Rebases == 0 && s.now < 10*time.Second {
		s.run(reportEvery, always(12*ms))
	}
	if s.run(2*time.Second, always(12*ms)); s.Status().Rebases != 1 || !s.Status().Competing {
		t.Errorf("%+v", s.Status())
	}
}

// A fade can pass for a rival, and the link is then far slower than it was.
func TestCompetingStartsFromThePresentRate(t *testing.T) {
	s := cruising()
	s.rate /= 10
	s.meetRival(t)
	if rate := s.Status().Rate; rate > 1.5*s.rate {
		t.Errorf("a rate of %.0f on a link of %.0f", rate, s.rate)
	}
}

func TestAStallThinsACallOnlyWhileReportsConfirmIt(t *testing.T) {
	s := cruising()
	s.path.overdue, s.path.stalled = time.Second, time.Second
	if confirmed, unknown := s.priorityRate(s.now), s.priorityRate(s.now+2*forecast.Life); confirmed > s.rate/100 || unknown < s.rate/2 {
		t.Errorf("%.0f bytes a second with a fresh report, and %.0f with an old one", confirmed, unknown)
	}
}

func TestADelayThatChangesIsARivalUntilAProbeFindsNone(t *testing.T) {
	s := cruising()
	alone := s.budget
	s.meetRival(t)
	s.expect(t, drain, cruise, drain, cruise, drain, compete)
	if !s.Status().Competing || s.budget < alone+120*ms {
		t.Errorf("%+v with a budget of %v", s.Status(), s.budget)
	}
	s.run(2*urgentProbe, always(0))
	s.expect(t, drain, cruise)
	if s.Status().Competing || s.Status().Rebases != 0 {
		t.Errorf("%+v afterwards", s.Status())
	}
}

func TestAFadingRadioIsNoRivalAndOutlastsOne(t *testing.T) {
	s := cruising()
	fading := func() time.Duration { return time.Duration(100+s.now.Milliseconds()/100%2*200) * ms }
	s.run(10*time.Second, fading)
	s.expect(t)
	s.run(100*ms, always(0))
	s.meetRival(t)
	s.states = nil
	s.run(6*time.Second, fading)
	s.expect(t, cruise)
}

func TestTheBudgetIsShortOnlyWhileAFlowIsRealTime(t *testing.T) {
	s := cruising()
	short := s.budget
	s.realTime = false
	if s.run(reportEvery, always(0)); s.budget < 3*short {
		t.Errorf("a budget of %v with no call, and %v with one", s.budget, short)
	}
	s.realTime = true
	if s.run(reportEvery, always(0)); s.budget > short+ms {
		t.Errorf("a budget of %v once a call has started", s.budget)
	}
}

func TestARateLimitCapsThePaceUntilItIsLifted(t *testing.T) {
	s := cruising()
	s.limit = 300e3
	s.run(time.Second, always(0))
	if rate := s.run(time.Second, always(0)); rate < 0.97*s.limit || rate > 1.03*s.limit || s.Status().Rate != s.limit {
		t.Errorf("sent %.0f bytes a second: %+v", rate, s.Status())
	}
	s.limit = 0
	if rate := s.run(time.Second, always(0)); rate < 0.9*cruising().run(time.Second, always(0)) {
		t.Errorf("%.0f bytes a second once the limit has gone", rate)
	}
}

func TestAForecastThatIsCautiousAlreadyIsFilledBesideACall(t *testing.T) {
	for _, cautious := range []bool{false, true} {
		s := cruising()
		s.cautious = cautious
		if s.run(time.Second, always(0)); (s.Status().Rate > 0.99*s.rate) != cautious {
			t.Errorf("cautious %v: a rate of %.0f from a forecast of %.0f", cautious, s.Status().Rate, s.rate)
		}
	}
}
