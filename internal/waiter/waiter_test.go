package waiter

import (
	"errors"
	"slices"
	"testing"
	"time"
)

func TestInputGathersOnlyAfterAMiddlingPass(t *testing.T) {
	w, err := New()
	if err != nil {
		t.Fatal(err)
	}
	defer w.Close()
	w.Wake()
	for moved, gathers := range map[int]bool{minBatch - 1: false, minBatch: true, maxBatch: true, maxBatch + 1: false} {
		// A busy machine stretches some waits, and a signal cuts some short.
		waits := make([]time.Duration, 8*busyStreak)
		for i := range waits {
			began := time.Now()
			if !w.Wait(0, time.Hour, moved) {
				t.Fatal("the input went unnoticed")
			}
			waits[i] = time.Since(began)
		}
		if slices.Sort(waits); (waits[len(waits)/2] >= gatherTime) != gathers {
			t.Errorf("after %d packets, the median wait was %v", moved, waits[len(waits)/2])
		}
	}
}

func TestWaiterWakesWhetherBusyOrNot(t *testing.T) {
	w, waiterErr := New()
	device, deviceErr := NewSignal()
	quiet, quietErr := NewSignal()
	if err := errors.Join(waiterErr, deviceErr, quietErr); err != nil {
		t.Fatal(err)
	}
	defer device.Close()
	defer quiet.Close()
	defer w.Close()
	w.Watch(Carrier, quiet.Fd())
	w.Watch(Device, device.Fd())
	for _, gap := range []time.Duration{busyGap, 0} {
		now := time.Hour
		for range 2 * busyStreak {
			now += gap
			if w.Wait(now, now+100*time.Microsecond, 0) {
				t.Fatal("input from nowhere")
			}
			now += gap
			go device.Raise()
			for start := time.Now(); !w.Wait(now, now+time.Minute, 0) && time.Since(start) < time.Minute; {
			}
			if !w.Ready(Device) || w.Ready(Woken) || w.Ready(Carrier) {
				t.Fatalf("the wrong input is ready: %+v", w.fds)
			}
			device.Clear()
		}
		if parked := gap == busyGap; w.bridged != parked {
			t.Errorf("with waits %v apart, parked = %t", gap, w.bridged)
		}
	}
}
