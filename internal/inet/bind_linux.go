package inet

import (
	"errors"
	"syscall"

	"golang.org/x/sys/unix"
)

// BindFreely is a Control function that lets a socket of either family listen on an address that the host lacks.
func BindFreely(_, _ string, conn syscall.RawConn) error {
	var err error
	controlErr := conn.Control(func(fd uintptr) { err = unix.SetsockoptInt(int(fd), unix.SOL_IP, unix.IP_FREEBIND, 1) })
	return errors.Join(controlErr, err)
}
