package stream

import (
	"errors"
	"syscall"

	"golang.org/x/sys/unix"
)

// tune sets the options that a listener's connections inherit.
func tune(conn syscall.RawConn) error {
	var err error
	controlErr := conn.Control(func(fd uintptr) {
		// BBR keeps its rate under a radio's random loss. Without it the host's default will do.
		_ = unix.SetsockoptString(int(fd), unix.IPPROTO_TCP, unix.TCP_CONGESTION, "bbr")
		err = errors.Join(
			unix.SetsockoptInt(int(fd), unix.IPPROTO_TCP, unix.TCP_NOTSENT_LOWAT, unsentBytes),
			unix.SetsockoptInt(int(fd), unix.IPPROTO_TCP, unix.TCP_USER_TIMEOUT, int(ackTimeout.Milliseconds())))
	})
	return errors.Join(controlErr, err)
}
