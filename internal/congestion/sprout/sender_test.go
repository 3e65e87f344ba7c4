package sprout

import (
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
	busy, realTime, adaptive, cautious, byChance bool
	limit, callRate                              float64
}

func newScript() *script {
	return &script{Sender: NewSender(Profile("balanced"), 0), rate: 1e6, busy: true, realTime: true}
}

// cruising returns a script that a loss has taken out of startup.
func cruising() *script {
	s := newScript()
	s.run(100*ms, always(0))
	s.report(0, 1500, 1500)
	return s
}

func always(d time.Duration) func() time.Duration { return func() time.Duration { return d } }

func (s *script) report(queued time.Duration, sent, lost float64) {
	r := control.Report{
		Now: s.now, Received: int64(sent - lost), Lost: int64(lost), Congested: lost > 0 && !s.byChance, RateLimit: s.limit, PriorityLimit: s.limit,
		InFlight: int64(sent * ratio(rtt, reportEvery)), RealTime: s.realTime, Adaptive: s.adaptive, CallRate: s.callRate, Cautious: s.cautious,
		MinRTT: rtt, RTT: rtt + queued, SentAt: s.now - rtt - queued, Queued: queued, Cut: s.now - rtt,
	}
	r.Forecast[forecast.Ticks-1] = int64(s.rate * forecast.Life.Seconds())
	s.Feedback(&r)
}

func (s *script) expectStartup(t *testing.T, want bool) {
	t.Helper()
	if s.Status().Startup != want {
		t.Errorf("at %v: %+v, want Startup %v", s.now, s.Status(), want)
	}
}

// run returns the rate sent.
func (s *script) run(d time.Duration, queued func() time.Duration) (rate float64) {
	for end := s.now + d; s.now < end; {
		var sent float64
		for range reportEvery / ms {
			if s.now += ms; s.MarkerAt() <= s.now {
				s.MarkerSent(s.now)
			}
			for s.busy && sent < s.rate*reportEvery.Seconds() && s.SendAt(s.now, control.Demand{Bytes: 1500}) <= s.now {
				s.Sent(s.now, 1500)
				sent += 1500
			}
			if s.busy {
				s.load.limitedAt = s.now // the cap on sent stands in for the link
			}
		}
		s.report(queued(), sent, 0)
		rate += sent / d.Seconds()
	}
	return rate
}

func TestStartupEndsAtAStandingQueueAndNotAtOneLateDatagram(t *testing.T) {
	s := newScript()
	s.run(100*ms, always(0))
	s.run(reportEvery, always(40*ms))
	s.run(100*ms, always(0))
	s.expectStartup(t, true)
	s.run(2*reportEvery, always(40*ms))
	s.expectStartup(t, false)
}

func TestStartupOutlastsTheWaitForASleepingRadio(t *testing.T) {
	s := newScript()
	s.run(100*ms, always(0))
	s.now += time.Second
	s.run(160*ms+2*rtt, always(160*ms)) // until the first flight has been reported
	s.expectStartup(t, true)
	s.run(reportEvery, always(160*ms))
	s.expectStartup(t, false)
}

// On a crawling link every datagram follows a pause.
func TestStartupEndsAtMoreDelayThanASleepingRadioExplains(t *testing.T) {
	s := newScript()
	s.run(100*ms, always(0))
	s.now += time.Second
	s.run(2*rtt, always(time.Second))
	s.expectStartup(t, false)
}

func TestStartupOutlastsALossByChance(t *testing.T) {
	s := newScript()
	s.run(100*ms, always(0))
	s.byChance = true
	s.report(0, 1500, 1500)
	s.expectStartup(t, true)
	s.byChance = false
	s.report(0, 1500, 1500)
	s.expectStartup(t, false)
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
		if s.run(restartAfter+time.Second, always(0)); (s.Status().Startup) != c.want {
			t.Errorf("%+v: %+v", c, s.Status())
		}
	}
}

func TestAStallThinsACallOnlyWhileReportsConfirmIt(t *testing.T) {
	s := cruising()
	s.path.overdue, s.path.stalled = time.Second, time.Second
	if confirmed, unknown := s.priorityRate(s.now), s.priorityRate(s.now+2*forecast.Life); confirmed > s.rate/100 || unknown < s.rate/2 {
		t.Errorf("%.0f bytes a second with a fresh report, and %.0f with an old one", confirmed, unknown)
	}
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

func TestACallIsHeldOnlyIfItNeitherFitsNorAdapts(t *testing.T) {
	for _, c := range []struct {
		callRate, limit float64
		adaptive, held  bool
	}{{100e3, 0, false, false}, {2e6, 0, false, true}, {2e6, 0, true, false}, {2e6, 500e3, true, true}} {
		s := cruising()
		s.callRate, s.adaptive, s.limit = c.callRate, c.adaptive, c.limit
		s.run(reportEvery, always(0))
		for range 200 { // far past the window
			s.Sent(s.now, 1500)
		}
		if held := s.SendAt(s.now, control.Demand{Priority: true, RealTime: true}) > s.now; held != c.held {
			t.Errorf("%+v: held %v", c, held)
		}
	}
}

func TestBesideAnAdaptiveCallTheRateFallsAtOnceAndRisesSlowly(t *testing.T) {
	s := cruising()
	s.adaptive = true
	s.run(time.Second, always(0))
	full := s.Status().Rate
	s.rate /= 4
	if s.run(reportEvery, always(0)); s.Status().Rate > 0.26*full {
		t.Errorf("the rate went from %.0f to %.0f", full, s.Status().Rate)
	}
	s.rate *= 4
	if s.run(500*ms, always(0)); s.Status().Rate > full/2 {
		t.Errorf("%.0f of %.0f is back after half a second", s.Status().Rate, full)
	}
	if s.run(10*time.Second, always(0)); s.Status().Rate < 0.95*full {
		t.Errorf("%.0f of %.0f is back after ten seconds", s.Status().Rate, full)
	}
}
