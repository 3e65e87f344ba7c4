// Package waiter puts a packet loop to sleep until there is input or a deadline.
//
// A Waiter belongs to its loop's goroutine, but for Wake.
package waiter

import (
	"errors"
	"fmt"
	"os"
	"runtime"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

	"sprouttunnel/internal/session"
)

// A loop is busy after busyStreak waits in a row that each began within busyGap
// of the last. A call qualifies; a keepalive and its answer do not.
const (
	busyGap    = 25 * time.Millisecond
	busyStreak = 8
)

// Waking costs more than moving a few packets. So after a pass that moved from
// minBatch to maxBatch, input gathers for gatherTime, as with a network card's
// interrupt moderation. A larger pass has paid for its waking.
const (
	minBatch, maxBatch = 6, 64
	gatherTime         = time.Millisecond
)

// holders counts the loops that now sleep without telling Go's scheduler.
var holders atomic.Int32

// The descriptors that a waiter watches. A busy one leaves out the timer.
const (
	Device  = iota
	Carrier // and one more for each further port: a path has two
	Woken   = iota + 2*session.MaxPaths - 1
	timerInput
	inputs
)

// A Waiter sleeps until there is input or a deadline. Go's own timers round a
// sleep to whole milliseconds, which is too coarse to pace by.
//
// A busy waiter sleeps in ppoll, where a packet costs one system call and wakes
// one thread. That keeps the runtime's monitor thread awake, which is cheap
// beside steady traffic but would multiply an idle tunnel's wake-ups. So a
// waiter that is not busy parks in Go's network poller instead.
type Waiter struct {
	fds        [inputs]unix.PollFd
	maxHolders int32
	lastWait   time.Duration
	streak     int

	// bridge is an epoll instance that Go's poller watches. It holds the inputs
	// only while bridged, since each packet then wakes the poller's thread.
	bridge   *os.File
	bridgeFd int
	parker   syscall.RawConn
	bridged  bool
	hasInput func(uintptr) bool

	// mu keeps a late wake from writing to a descriptor that has been reused.
	mu     sync.Mutex
	wakeFd int
}

// New returns a Waiter that watches nothing yet.
func New() (*Waiter, error) {
	wakeFd, wakeErr := unix.Eventfd(0, unix.EFD_NONBLOCK|unix.EFD_CLOEXEC)
	timerFd, timerErr := unix.TimerfdCreate(unix.CLOCK_BOOTTIME, unix.TFD_NONBLOCK|unix.TFD_CLOEXEC)
	bridgeFd, bridgeErr := unix.EpollCreate1(unix.EPOLL_CLOEXEC)
	err := errors.Join(wakeErr, timerErr, bridgeErr, unix.SetNonblock(bridgeFd, true))

	w := &Waiter{wakeFd: wakeFd, bridgeFd: bridgeFd, maxHolders: int32(runtime.GOMAXPROCS(0) - 1)}
	w.bridge = os.NewFile(uintptr(bridgeFd), "epoll")
	w.hasInput = func(uintptr) bool { return w.pollUnannounced(inputs, 0) }
	for input := range w.fds {
		w.Watch(input, -1) // which ppoll passes over
	}
	w.Watch(Woken, wakeFd)
	w.Watch(timerInput, timerFd)
	if err == nil {
		w.parker, err = w.bridge.SyscallConn()
	}
	if err != nil {
		w.Close()
		return nil, fmt.Errorf("create a packet loop's descriptors: %w", err)
	}
	return w, nil
}

// Watch makes fd an input. The descriptor that it replaces must still be open.
func (w *Waiter) Watch(input, fd int) {
	w.setBridged(false)
	w.fds[input] = unix.PollFd{Fd: int32(fd), Events: unix.POLLIN}
}

// Ready reports whether the last wait or check found input, or an error, there.
func (w *Waiter) Ready(input int) bool { return w.fds[input].Revents != 0 }

// Check reports whether there is input now.
func (w *Waiter) Check() bool { return w.pollUnannounced(timerInput, 0) }

// Wait sleeps until the deadline at the latest, and reports whether there is input.
// moved is the packets of the last pass.
func (w *Waiter) Wait(now, deadline time.Duration, moved int) bool {
	if now-w.lastWait >= busyGap {
		w.streak = 0
	}
	w.lastWait = now
	if w.streak < busyStreak {
		w.streak++
		if deadline <= now {
			return w.Check()
		}
		if w.park(deadline - now) {
			return slices.ContainsFunc(w.fds[:timerInput], func(fd unix.PollFd) bool { return fd.Revents != 0 })
		}
	}
	if w.bridged {
		w.setBridged(false)
		// This thread may have been the one that watches Go's poller. Yielding
		// starts another, so that parked loops still hear of their packets.
		runtime.Gosched()
	}
	if moved >= minBatch && moved <= maxBatch && deadline > now {
		w.sleep(0, min(deadline-now, gatherTime))
		return w.Check()
	}
	return w.sleep(timerInput, min(max(deadline-now, 0), busyGap))
}

// sleep watches the first count inputs. It keeps the loop's share of the scheduler if that leaves one for the other
// goroutines. Giving it up costs more than the packet that ends the sleep. The
// runtime can still interrupt with a signal.
func (w *Waiter) sleep(count uintptr, timeout time.Duration) bool {
	if holders.Add(1) <= w.maxHolders || timeout == 0 {
		defer holders.Add(-1)
		return w.pollUnannounced(count, timeout)
	}
	holders.Add(-1)
	limit := unix.NsecToTimespec(int64(timeout))
	n, _ := unix.Ppoll(w.fds[:count], &limit, nil)
	return n > 0
}

// park waits in Go's poller. It returns false if that cannot be done.
func (w *Waiter) park(timeout time.Duration) bool {
	timer := unix.ItimerSpec{Value: unix.NsecToTimespec(int64(timeout))}
	return w.setBridged(true) &&
		unix.TimerfdSettime(int(w.fds[timerInput].Fd), 0, &timer, nil) == nil &&
		w.parker.Read(w.hasInput) == nil
}

func (w *Waiter) setBridged(bridged bool) (ok bool) {
	if bridged == w.bridged {
		return true
	}
	operation := unix.EPOLL_CTL_DEL
	if w.bridged = bridged; bridged {
		operation = unix.EPOLL_CTL_ADD
	}
	ok = true
	for _, input := range w.fds {
		ok = (input.Fd < 0 || unix.EpollCtl(w.bridgeFd, operation, int(input.Fd), &unix.EpollEvent{Events: unix.EPOLLIN}) == nil) && ok
	}
	return ok
}

func (w *Waiter) pollUnannounced(count uintptr, timeout time.Duration) bool {
	for {
		limit := unix.NsecToTimespec(int64(timeout))
		n, _, errno := unix.RawSyscall6(unix.SYS_PPOLL, uintptr(unsafe.Pointer(&w.fds)), count, uintptr(unsafe.Pointer(&limit)), 0, 0, 0)
		if errno != unix.EINTR || timeout > 0 {
			return errno == 0 && n > 0
		}
	}
}

// Wake ends the current or next wait. Any goroutine may call it.
func (w *Waiter) Wake() {
	w.mu.Lock()
	defer w.mu.Unlock()
	transferCount(unix.SYS_WRITE, w.wakeFd)
}

// ClearWake takes the wake that Ready(Woken) reported.
func (w *Waiter) ClearWake() { transferCount(unix.SYS_READ, w.wakeFd) }

// transferCount adds one to an event descriptor or empties it. Neither blocks.
func transferCount(call uintptr, fd int) {
	count := uint64(1)
	_, _, _ = unix.RawSyscall(call, uintptr(fd), uintptr(unsafe.Pointer(&count)), unsafe.Sizeof(count))
}

// Close leaves the watched descriptors open.
func (w *Waiter) Close() {
	w.mu.Lock()
	defer w.mu.Unlock()
	_, _, _ = w.bridge.Close(), unix.Close(w.wakeFd), unix.Close(int(w.fds[timerInput].Fd))
	w.wakeFd = -1
}
