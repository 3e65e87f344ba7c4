package tunnel

import (
	"errors"
	"fmt"
	"math"
	"os"
	"time"

	"golang.org/x/sys/unix"
)

// A suspendWatch learns of a resume without polling: the kernel cancels a
// wall-clock timer whenever that clock jumps, as it does on waking.
type suspendWatch struct {
	// resumes delivers the length of a suspend, unless an earlier one is unread.
	resumes chan time.Duration
	timer   *os.File
	done    chan struct{}
}

func watchSuspend() (*suspendWatch, error) {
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
func newSuspendWatch(timer *os.File, slept func() time.Duration) *suspendWatch {
	w := &suspendWatch{resumes: make(chan time.Duration, 1), timer: timer, done: make(chan struct{})}
	go w.run(slept(), slept)
	return w
}

func (w *suspendWatch) run(before time.Duration, slept func() time.Duration) {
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

func (w *suspendWatch) close() error {
	err := w.timer.Close()
	<-w.done
	return err
}
