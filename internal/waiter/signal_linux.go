package waiter

import (
	"fmt"
	"os"
	"sync/atomic"

	"golang.org/x/sys/unix"
)

// A Signal is a descriptor that other goroutines make readable, for a Waiter to watch.
type Signal struct {
	// As a File the descriptor is safe to write to after Close.
	file   *os.File
	fd     int
	raised atomic.Bool
}

// NewSignal returns one that is not raised.
func NewSignal() (*Signal, error) {
	fd, err := unix.Eventfd(0, unix.EFD_CLOEXEC)
	if err != nil {
		return nil, fmt.Errorf("create a packet loop's descriptors: %w", err)
	}
	s := &Signal{file: os.NewFile(uintptr(fd), "signal"), fd: fd}
	if err := unix.SetNonblock(fd, true); err != nil { // Only now, so that Go's poller does not watch it too.
		s.Close()
		return nil, err
	}
	return s, nil
}

// Fd is readable from Raise until Clear.
func (s *Signal) Fd() int { return s.fd }

// Raise is for any goroutine.
func (s *Signal) Raise() {
	if !s.raised.Swap(true) {
		_, _ = s.file.Write([]byte{1, 0, 0, 0, 0, 0, 0, 0}) // Any count will do. It fails only once closed.
	}
}

// Clear must come before the loop takes the work that was announced.
func (s *Signal) Clear() {
	transferCount(unix.SYS_READ, s.fd)
	s.raised.Store(false)
}

// Close releases the descriptor.
func (s *Signal) Close() { _ = s.file.Close() }
