package tunnel

import (
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"go.uber.org/zap"
	"go.uber.org/zap/zaptest/observer"

	"sprouttunnel/internal/congestion"
)

func TestScheduleMatchesAList(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	var s schedule
	timers := make([]timer, 20)
	want := slices.Repeat([]time.Duration{congestion.Never}, len(timers))
	for range 5000 {
		i, at := random.IntN(len(timers)), time.Duration(random.IntN(100))
		switch random.IntN(4) {
		case 0:
			due := s.takeDue(at)
			if (due != nil) != (slices.Min(want) <= at) {
				t.Fatalf("at %d took %v of %v", at, due, want)
			}
			for j := range timers {
				if due == &timers[j] {
					want[j] = congestion.Never
				}
			}
		case 1:
			at = congestion.Never
			fallthrough
		default:
			s.set(&timers[i], at)
			want[i] = at
		}
		if s.next() != slices.Min(want) {
			t.Fatalf("next is %d, want the least of %v", s.next(), want)
		}
	}
}

func TestLogLimitSaysWhatItHid(t *testing.T) {
	core, logs := observer.New(zap.InfoLevel)
	var limit logLimit
	for _, now := range []time.Duration{0, 1, 2, 3, 4, logPeriod} {
		if log, ok := limit.admit(zap.New(core), now, 2); ok {
			log.Info("line")
		}
	}
	if lines := logs.All(); len(lines) != 3 || lines[2].ContextMap()["lines_suppressed"] != int64(3) {
		t.Errorf("the lines are %+v", lines)
	}
}

func TestOnlyAHeavyPeerOnALateSharedLoopIsShed(t *testing.T) {
	var s shedder
	var heavy, light usage
	const now, late = time.Hour, time.Hour - overloadWait
	s.charge(&heavy, now, overloadShare)
	if s.sheds(&heavy, now, late) {
		t.Error("shed a peer that has the loop to itself")
	}
	s.charge(&light, now, 1)
	if !s.sheds(&heavy, now, late) {
		t.Error("kept the heavy peer's datagram")
	}
	if s.sheds(&light, now, late) || s.sheds(&heavy, now, now) || s.sheds(&heavy, now+sharePeriod, late) {
		t.Error("shed a light peer, a prompt datagram, or a peer with a new share")
	}
}
