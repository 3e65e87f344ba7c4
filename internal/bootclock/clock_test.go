package bootclock

import (
	"os"
	"testing"
	"time"
)

func TestArrivalTimesSurviveAClockStep(t *testing.T) {
	const ms, wall = time.Millisecond, int64(1e18)
	var c Arrivals
	for _, step := range []struct {
		name             string
		wall, stamp      time.Duration
		now, wantArrival time.Duration
	}{
		{"the first batch", 0, -3 * ms, 100 * ms, 100 * ms},
		{"an age of 3 ms", 10 * ms, 7 * ms, 110 * ms, 107 * ms},
		{"a stamp in the future", 20 * ms, 21 * ms, 120 * ms, 120 * ms},
		{"a step forward after the stamp", time.Hour, 25 * ms, 130 * ms, 130 * ms},
		{"the next batch", time.Hour + 10*ms, time.Hour + 9*ms, 140 * ms, 139 * ms},
	} {
		c.Set(wall+int64(step.wall), step.now)
		if got := c.Convert(wall + int64(step.stamp)); got != step.wantArrival {
			t.Errorf("%s: arrived at %v, want %v", step.name, got, step.wantArrival)
		}
	}
}

func TestClockCountsSuspendButNotSteps(t *testing.T) {
	suspended := time.Duration(0)
	c := newClock(func() time.Duration { return suspended })
	for _, step := range []struct {
		name                         string
		awake, wall, suspended, want time.Duration
	}{
		{"running", time.Second, time.Second, 0, time.Second},
		{"a step back", 2 * time.Second, -24 * time.Hour, 0, 2 * time.Second},
		{"an hour asleep", 3 * time.Second, -23 * time.Hour, time.Hour, time.Hour + 3*time.Second},
		{"a step forward", 4 * time.Second, 48 * time.Hour, time.Hour - time.Microsecond, time.Hour + 4*time.Second},
	} {
		suspended = step.suspended
		if got := c.convert(step.awake, step.wall); got != step.want {
			t.Errorf("%s: the time is %v, want %v", step.name, got, step.want)
		}
	}
}

func TestSuspendIsToldFromAClockStep(t *testing.T) {
	timer, jump, err := os.Pipe()
	if err != nil {
		t.Fatal(err)
	}
	defer jump.Close()
	slept := make(chan time.Duration, 3)
	slept <- time.Minute
	slept <- time.Minute + time.Microsecond
	slept <- time.Hour + time.Minute + time.Microsecond
	w := newSuspendWatch(timer, func() time.Duration { return <-slept })
	if _, err := jump.Write(make([]byte, 16)); err != nil {
		t.Fatal(err)
	}
	if got := <-w.resumes; got != time.Hour {
		t.Errorf("slept %v, want an hour", got)
	}
	if err := w.Close(); err != nil {
		t.Error(err)
	}
	if w, err = WatchSuspend(); err != nil {
		t.Fatal(err)
	}
	if err := w.Close(); err != nil {
		t.Error(err)
	}
}
