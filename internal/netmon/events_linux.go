package netmon

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"sync"

	"golang.org/x/sys/unix"
)

// Events say when to read the host again. They carry nothing, so a lost one costs only time.
type Events struct {
	sources []*os.File
	// inotify is -1 until watchFile has opened it.
	inotify int
	wake    chan struct{}
	readers sync.WaitGroup
}

// The kinds of change that Subscribe can follow, besides those of interfaces and addresses.
const (
	RouteChanges      = unix.RTMGRP_IPV4_ROUTE | unix.RTMGRP_IPV6_ROUTE | unix.RTMGRP_IPV4_RULE | 1<<(unix.RTNLGRP_IPV6_RULE-1)
	ForwardingChanges = 1<<(unix.RTNLGRP_IPV4_NETCONF-1) | 1<<(unix.RTNLGRP_IPV6_NETCONF-1)
)

// Subscribe also follows the nftables tables whose names hold tableName. After an
// error the Events still deliver what they can.
func Subscribe(changes uint32, tableName string) (*Events, error) {
	w := &Events{inotify: -1, wake: make(chan struct{}, 1)}
	return w, errors.Join(
		w.subscribe(unix.NETLINK_ROUTE, changes|unix.RTMGRP_LINK|unix.RTMGRP_IPV4_IFADDR|unix.RTMGRP_IPV6_IFADDR, ""),
		w.subscribe(unix.NETLINK_NETFILTER, 1<<(unix.NFNLGRP_NFTABLES-1), tableName),
	)
}

// Changed delivers one value for all the events since the last was taken.
func (w *Events) Changed() <-chan struct{} { return w.wake }

// WatchResolvers follows the files that name DNS servers. Call it again after each
// event, never concurrently: a path may lead somewhere new.
func (w *Events) WatchResolvers() {
	for _, path := range append([]string{ResolvConfPath}, upstreamFiles...) {
		w.watchFile(path)
	}
}

// Close ends the events.
func (w *Events) Close() {
	for _, source := range w.sources {
		_ = source.Close()
	}
	w.readers.Wait()
}

func (w *Events) subscribe(protocol int, groups uint32, mention string) error {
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

// listen calls Poke for each event on fd that contains mention.
func (w *Events) listen(fd int, mention string) {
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
				w.Poke()
			}
		}
	})
}

// Poke delivers an event. Any goroutine may call it.
func (w *Events) Poke() {
	select {
	case w.wake <- struct{}{}:
	default:
	}
}

// watchFile reports writes to a file, and its replacement.
func (w *Events) watchFile(path string) {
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
