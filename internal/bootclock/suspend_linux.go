package bootclock

import (
	"errors"
	"fmt"
	"math"
	"os"
	"time"

	"golang.org/x/sys/unix"
)

// timeSuspended is how long the machine has slept since it booted. A pause
// between the two readings can only make it too small.
func timeSuspended() time.Duration {
	var withSleep, without unix.Timespec
	_, _ = unix.ClockGettime(unix.CLOCK_BOOTTIME, &withSleep), unix.ClockGettime(unix.CLOCK_MONOTONIC, &without)
	return time.Duration(withSleep.Nano() - without.Nano())
}

// A SuspendWatch learns of a resume without polling: the kernel cancels a
// wall-clock timer whenever that clock jumps, as it does on waking.
type SuspendWatch struct {
	resumes chan time.Duration
	timer   *os.File
	done    chan struct{}
}

// WatchSuspend starts a watch.
func WatchSuspend() (*SuspendWatch, error) {
	fd, err := unix.TimerfdCreate(unix.CLOCK_REALTIME, unix.TFD_NONBLOCK|unix.TFD_CLOEXEC)
	if err != nil {
		return nil, fmt.Errorf("watch for suspend: %w", err)
	}
	never := unix.ItimerSpec{Value: unix.Timespec{Sec: math.MaxInt}} // time_t is as wide as int
	if err := unix.TimerfdSettime(fd, unix.TFD_TIMER_ABSTIME|unix.TFD_TIMER_CANCEL_ON_SET, &never, nil); err != nil {
		_ = unix.Close(fd)
		return nil, fmt.Errorf("watch for suspend: %w", err)
	}
	return newSuspendWatch(os.NewFile(uintptr(fd), "timerfd"), timeSuspended), nil
}

// newSuspendWatch consults slept each time a read of timer returns.
func newSuspendWatch(timer *os.File, slept func() time.Duration) *SuspendWatch {
	w := &SuspendWatch{resumes: make(chan time.Duration, 1), timer: timer, done: make(chan struct{})}
	go w.run(slept(), slept)
	return w
}

func (w *SuspendWatch) run(before time.Duration, slept func() time.Duration) {
	defer close(w.done)
	var expiries [8]byte
	for {
		if _, err := w.timer.Read(expiries[:]); err != nil && !errors.Is(err, unix.ECANCELED) {
			return
		}
		after := slept()
		if after-before >= shortestSuspend {
			select {
			case w.resumes <- after - before:
			default:
			}
		}
		before = after
	}
}

// Resumes delivers the length of a suspend, unless an earlier one is unread.
func (w *SuspendWatch) Resumes() <-chan time.Duration { return w.resumes }

// Close ends the watch.
func (w *SuspendWatch) Close() error {
	err := w.timer.Close()
	<-w.done
	return err
}
