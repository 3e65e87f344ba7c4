package hostnet

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"go.uber.org/zap"
	"golang.org/x/sys/unix"
)

const (
	// settle lets the events of one change, such as a new address and its
	// routes, arrive together.
	settle = 10 * time.Millisecond
	// maxBackoff spaces repairs that another program keeps undoing.
	maxBackoff = 2 * time.Second
	// firstRetry is the pause after a pass that failed. It doubles up to sweepInterval.
	firstRetry = 100 * time.Millisecond
	// sweepInterval bounds how long a change that raises no event goes unnoticed.
	sweepInterval = 10 * time.Second
)

// A watcher keeps running a role's steps. It takes an event only as a reason to
// look at the host again, so a lost one costs only time.
type watcher struct {
	log     *zap.Logger
	sources []*os.File
	// inotify is -1 until watchFile has opened it.
	inotify int
	wake    chan struct{}
	done    chan struct{}
	readers sync.WaitGroup
	loop    sync.WaitGroup
	// deaf is why the kernel's events do not arrive, if they do not.
	deaf error
	last atomic.Pointer[outcome]
}

// newWatcher subscribes to the given rtnetlink groups and to nftables.
func newWatcher(routeGroups uint32, log *zap.Logger) *watcher {
	w := &watcher{log: log, inotify: -1, wake: make(chan struct{}, 1), done: make(chan struct{})}
	w.last.Store(&outcome{})
	err := errors.Join(
		w.subscribe(unix.NETLINK_ROUTE, routeGroups, ""),
		w.subscribe(unix.NETLINK_NETFILTER, 1<<(unix.NFNLGRP_NFTABLES-1), tablePrefix),
	)
	if err != nil {
		w.deaf = minorError{fmt.Errorf("%w; changes are noticed only every %v", err, sweepInterval)}
	}
	return w
}

func (w *watcher) subscribe(protocol int, groups uint32, mention string) error {
	fd, err := unix.Socket(unix.AF_NETLINK, unix.SOCK_RAW|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, protocol)
	if err != nil {
		return err
	}
	if err := unix.Bind(fd, &unix.SockaddrNetlink{Family: unix.AF_NETLINK, Groups: groups}); err != nil {
		_ = unix.Close(fd)
		return err
	}
	w.listen(fd, mention)
	return nil
}

// listen wakes the loop for each event on fd that contains mention.
func (w *watcher) listen(fd int, mention string) {
	source := os.NewFile(uintptr(fd), fmt.Sprint("events ", fd))
	w.sources = append(w.sources, source)
	w.readers.Go(func() {
		buf := make([]byte, 16<<10)
		for {
			n, err := source.Read(buf)
			overflowed := errors.Is(err, unix.ENOBUFS)
			if err != nil && !overflowed {
				return
			}
			if overflowed || bytes.Contains(buf[:n], []byte(mention)) {
				w.poke()
			}
		}
	})
}

// poke asks for another pass. Any goroutine may call it.
func (w *watcher) poke() {
	select {
	case w.wake <- struct{}{}:
	default:
	}
}

// watchFile reports writes to a file, and its replacement. Call it again after
// each event, from a step: the path may lead somewhere new.
func (w *watcher) watchFile(path string) {
	if w.inotify < 0 {
		fd, err := unix.InotifyInit1(unix.IN_CLOEXEC | unix.IN_NONBLOCK)
		if err != nil {
			return // The sweep finds the change.
		}
		w.inotify = fd
		w.listen(fd, "")
	}
	// If the file is missing, the watch on its directory sees it come.
	_, _ = unix.InotifyAddWatch(w.inotify, path, unix.IN_MODIFY|unix.IN_ATTRIB|unix.IN_DELETE_SELF|unix.IN_MOVE_SELF)
	_, _ = unix.InotifyAddWatch(w.inotify, filepath.Dir(path), unix.IN_CREATE|unix.IN_MOVED_TO)
}

// start runs the steps, and then runs them again after each burst of events
// until stop.
func (w *watcher) start(steps ...step) {
	steps = append(steps, step{"events", func() (bool, error) { return false, w.deaf }})
	w.publish(ensureAll(steps...))
	w.loop.Go(func() {
		var backoff, retry time.Duration
		var lastRepair time.Time
		for {
			before := w.last.Load()
			wait, pause := sweepInterval, settle
			if len(before.faults) > 0 {
				// The pause keeps a step whose failure raises events from spinning.
				retry = min(max(2*retry, firstRetry), sweepInterval)
				wait, pause = retry, firstRetry
			} else {
				retry = 0
			}
			if !w.sleep(wait, w.wake) {
				return
			}
			if time.Since(lastRepair) > 2*backoff+time.Second {
				backoff = 0
			}
			if !w.sleep(max(pause, backoff), nil) {
				return
			}
			select {
			case <-w.wake:
			default:
			}
			now := ensureAll(steps...)
			w.publish(now)
			if repaired := slices.DeleteFunc(slices.Clone(now.repaired), before.failed); len(repaired) > 0 {
				w.log.Warn("restored settings that another program changed", zap.Strings("settings", repaired))
				backoff, lastRepair = min(2*backoff+time.Millisecond, maxBackoff), time.Now()
			}
		}
	})
}

// sleep returns false if the watcher was stopped meanwhile.
func (w *watcher) sleep(limit time.Duration, wake <-chan struct{}) bool {
	select {
	case <-time.After(limit):
	case <-wake:
	case <-w.done:
		return false
	}
	return true
}

// publish logs each step that has begun or ceased to fail.
func (w *watcher) publish(now outcome) {
	before := w.last.Swap(&now)
	for _, f := range now.faults {
		if !before.failed(f.Step) {
			w.log.Warn("running degraded; still trying", zap.String("step", f.Step), zap.String("error", f.Error))
		}
	}
	for _, f := range before.faults {
		if !now.failed(f.Step) {
			w.log.Info("a failed step now works", zap.String("step", f.Step))
		}
	}
}

func (w *watcher) faults() []Fault { return slices.Clone(w.last.Load().faults) }

// stop returns once no step can run.
func (w *watcher) stop() {
	close(w.done)
	w.loop.Wait()
	for _, source := range w.sources {
		_ = source.Close()
	}
	w.readers.Wait()
}
