package link

import (
	"math"
	"slices"
	"strings"
	"testing"
	"time"

	"sprouttunnel/internal/lab/trace"
)

func newRigs(t *testing.T, radio Radio) (down, up *rig) {
	t.Helper()
	c := Config{Trace: trace.Constant(12), Radio: radio}
	pair, err := NewPair(c, c)
	if err != nil {
		t.Fatal(err)
	}
	return &rig{Link: pair[0], delays: map[uint16][]time.Duration{}}, &rig{Link: pair[1], delays: map[uint16][]time.Duration{}}
}

func TestTheUplinkSendsOnlyWhatItHasReported(t *testing.T) {
	down, up := newRigs(t, Radio{Request: 20 * ms, Grant: 8 * ms})
	// The first waits for a scheduling request, and its transmission reports the second.
	for _, at := range []time.Duration{3 * ms, 25 * ms, 41 * ms} {
		down.send(at, 1, 1, 1500)
		up.send(at, 1, 1, 1500)
	}
	up.expect(t, 28*ms, 36*ms, 68*ms)
	down.expect(t, 3*ms, 25*ms, 41*ms)
}

func TestSlotsDelayTheUplinkAndCostNoCapacity(t *testing.T) {
	_, up := newRigs(t, Radio{Slot: 5 * ms})
	up.send(4*ms, 1, 8, 1500)
	up.expect(t, 5*ms, 5*ms, 10*ms, 10*ms, 10*ms, 10*ms, 10*ms, 15*ms)
}

func TestRetransmissionsComeAtTheirRatesAndKeepOrder(t *testing.T) {
	const packets, errors = 20_000, 0.3
	down, _ := newRigs(t, Radio{Errors: errors, HARQ: 8 * ms, RLC: 40 * ms})
	for i := range packets {
		down.send(time.Duration(i+1)*100*ms, 1, 1, 100)
	}
	down.until(time.Hour)
	counts := map[time.Duration]float64{}
	for _, delay := range down.delays[1] {
		counts[delay] += 1.0 / packets
	}
	for delay, want := range map[time.Duration]float64{0: 0.7, 8 * ms: 0.21, 16 * ms: 0.063, 56 * ms: 0.027} {
		if math.Abs(counts[delay]/want-1) > 0.12 {
			t.Errorf("%.3f of the packets waited %v, want %v", counts[delay], delay, want)
		}
	}
	down.send(time.Hour, 1, 1000, 1500)
	if down.until(2 * time.Hour); !slices.IsSorted(down.numbers) || down.arrivals[len(down.arrivals)-1] > time.Hour+1056*ms {
		t.Error("a burst changed order, or lost capacity")
	}
}

func TestThePhoneSleepsUnlessEitherDirectionIsActive(t *testing.T) {
	down, up := newRigs(t, Radio{Inactivity: 100 * ms, DRX: 160 * ms})
	down.send(170*ms, 1, 1, 100)
	down.send(400*ms, 1, 1, 100)
	down.until(500 * ms)
	up.send(650*ms, 1, 1, 100)
	up.until(690 * ms)
	down.send(700*ms, 1, 1, 100)
	down.expect(t, 320*ms, 400*ms, 700*ms)
}

func TestLoggedDelayRepeatsAndKeepsOrder(t *testing.T) {
	log, err := trace.ReadDelays(strings.NewReader("10 30\n100 2\n"))
	if err != nil {
		t.Fatal(err)
	}
	r := newRig(t, Config{Jitter: log})
	for _, at := range []time.Duration{5 * ms, 20 * ms, 50 * ms, 105 * ms} {
		r.send(at, 1, 1, 1500)
	}
	r.expect(t, 35*ms, 35*ms, 52*ms, 135*ms)
}

func TestAPolicerPassesItsBurstAndThenItsRate(t *testing.T) {
	r := newRig(t, Config{Police: 2})
	for now := ms; now <= 2*time.Second; now += ms {
		r.send(now, 1, 1, 1000)
	}
	if r.until(time.Hour); len(r.numbers) != 599 || r.Drops().Policed != 1401 || slices.Max(r.delays[1]) > ms {
		t.Errorf("%d packets passed, with drops %+v", len(r.numbers), r.Drops())
	}
}

var badRadios = map[string]string{
	"4g":               "use one of lte, none, nr",
	"lte,requst=4ms":   "unknown radio setting",
	"lte,request=40":   "like request=40ms",
	"lte,errors=10":    "use 0 to 1",
	"nr,errors=NaN":    "use 0 to 1",
	"nr,drx=-1ms":      "out of range",
	"lte,grant=1000h,": "unknown radio setting",
}

func TestParseRadio(t *testing.T) {
	want := radios["lte"]
	want.Request, want.Errors = 40*ms, 0.2
	if got, err := ParseRadio(" LTE, request = 40ms,errors=0.2"); got != want || err != nil {
		t.Errorf("got %+v, %v", got, err)
	}
	for spec, want := range badRadios {
		if _, err := ParseRadio(spec); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v, want %q", spec, err, want)
		}
	}
}

func FuzzParseRadio(f *testing.F) {
	f.Add("nr,slot=1ns,errors=1")
	for spec := range badRadios {
		f.Add(spec)
	}
	f.Fuzz(func(t *testing.T, spec string) {
		radio, err := ParseRadio(spec)
		if err != nil {
			return
		}
		_, up := newRigs(t, radio)
		up.send(ms, 1, 3, 1000)
		if up.until(time.Hour); len(up.numbers) != 3 {
			t.Fatalf("%+v delivered %v", radio, up.numbers)
		}
	})
}

func TestExtraCarriersComeForABacklogAndGoWithoutOne(t *testing.T) {
	down, _ := newRigs(t, Radio{Primary: 0.25})
	// lastWait sends a burst of full packets, and returns how long the last one took.
	lastWait := func(at time.Duration, packets int) time.Duration {
		down.send(at, 1, packets, 1500)
		down.until(at + 600*ms)
		return down.delays[1][len(down.delays[1])-1]
	}
	before, _, with, after := lastWait(time.Second, 10), lastWait(2*time.Second, 30), lastWait(2600*ms, 10), lastWait(5*time.Second, 10)
	if before != 39*ms || with != 9*ms || after != before {
		t.Errorf("ten packets take %v at first, %v after a backlog, and %v later", before, with, after)
	}
}
