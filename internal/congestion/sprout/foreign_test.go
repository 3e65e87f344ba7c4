package sprout

import (
	"testing"
	"time"

	"sprouttunnel/forecast"
	"sprouttunnel/internal/congestion/control"
)

// A route delays what a Sender sends by a queue of its own, which empties during a pause, and by a foreign delay, which does not.
type route struct {
	*script
	reports []control.Report
	drains  int
}

func newRoute() *route { return &route{script: cruising()} }

func (r *route) carry(d, own time.Duration, foreign func(now time.Duration) time.Duration) {
	for end := r.now + d; r.now < end; {
		r.now += ms
		marker := r.MarkerAt() <= r.now
		if marker || (r.now%reportEvery == 0 && !r.Pausing(r.now)) {
			queued := own
			if r.prober.markers == 1 {
				queued = max(own-(r.now-r.prober.present.from), 0)
				if r.prober.present.drains {
					r.drains++
				}
			}
			r.post(queued + foreign(r.now))
		}
		if marker {
			r.MarkerSent(r.now)
		}
		for ; len(r.reports) > 0 && r.reports[0].Now <= r.now; r.reports = r.reports[1:] {
			r.reports[0].Now, r.load.limitedAt = r.now, r.now
			r.Feedback(&r.reports[0])
		}
	}
}

func (r *route) post(queued time.Duration) {
	report := control.Report{
		Now: r.now + queued + rtt, Received: int64(r.rate * reportEvery.Seconds()), InFlight: int64(r.rate * rtt.Seconds()), RealTime: true,
		MinRTT: rtt, RTT: rtt + queued, SentAt: r.now, Queued: queued, Cut: r.now + queued,
	}
	report.Forecast[forecast.Ticks-1] = int64(r.rate * forecast.Life.Seconds())
	r.reports = append(r.reports, report)
}

func none(time.Duration) time.Duration { return 0 }

// sawtooth is a queue that grows for five seconds, and falls back.
func sawtooth(now time.Duration) time.Duration { return 80*ms + now%(5*time.Second)/50 }

func TestOurOwnQueueIsNoRivalHoweverLong(t *testing.T) {
	for _, own := range []time.Duration{20 * ms, 100 * ms, 2 * time.Second} {
		r := newRoute()
		for range 100 {
			if r.carry(100*ms, own, none); r.Status().Competing {
				t.Fatalf("competing at %v behind a queue of %v", r.now, own)
			}
		}
	}
}

func TestOurOwnQueueIsDrainedNowAndThen(t *testing.T) {
	r := newRoute()
	if r.carry(10*time.Second, 12*ms, none); r.drains != 2 || r.Status().Rebases != 0 {
		t.Errorf("%d drains, %+v", r.drains, r.Status())
	}
}

func TestARivalIsFoundAtOnceAndSoonForgotten(t *testing.T) {
	r := newRoute()
	alone := r.window(r.now, r.budget)
	if r.carry(1500*ms, 0, sawtooth); !r.Status().Competing || r.window(r.now, r.budget) < 3*alone {
		t.Fatalf("%+v, with a window of %.0f against %.0f alone", r.Status(), r.window(r.now, r.budget), alone)
	}
	if r.carry(30*time.Second, 0, sawtooth); !r.Status().Competing || r.Status().Rebases != 0 {
		t.Errorf("%+v after a while", r.Status())
	}
	if r.carry(4*time.Second, 100*ms, none); r.Status().Competing || r.Status().Rebases != 0 {
		t.Errorf("%+v afterwards", r.Status())
	}
}

func TestADelayThatStaysTheSameIsALongerPath(t *testing.T) {
	for _, longer := range []time.Duration{12 * ms, 80 * ms, 400 * ms} {
		r := newRoute()
		if r.carry(6*time.Second, 0, func(time.Duration) time.Duration { return longer }); r.Status().Rebases == 0 {
			t.Errorf("%v longer: %+v", longer, r.Status())
		}
	}
}

func TestAPauseHoldsACallForAProbeAndNotForADrain(t *testing.T) {
	for _, drains := range []bool{false, true} {
		s := cruising()
		s.prober.start(s.now, 20*ms, drains)
		s.MarkerSent(s.now)
		call, transfer := s.SendAt(s.now, control.Demand{Priority: true, RealTime: true}), s.SendAt(s.now, control.Demand{})
		if transfer != s.now+20*ms || (call == s.now) != drains {
			t.Errorf("drains %v: a call waits %v, and a transfer %v", drains, call-s.now, transfer-s.now)
		}
	}
}
