package hostnet

import (
	"errors"
	"syscall"

	"golang.org/x/sys/unix"
)

// Mark is the socket mark of packets that stay outside the tunnel. It leaves
// alone the bits that Kubernetes and Tailscale test.
const Mark = 0x1354

// MarkSocket keeps a socket's traffic outside the tunnel and lets it pass the
// kill switch. It is a Control function for net.Dialer and net.ListenConfig.
func MarkSocket(_, _ string, conn syscall.RawConn) error { return setSocketMark(conn, Mark) }

// PinSocket marks a socket as MarkSocket does, and keeps it to the named interface, if one is named.
func PinSocket(conn syscall.RawConn, link string) error {
	if err := setSocketMark(conn, Mark); err != nil || link == "" {
		return err
	}
	return withDescriptor(conn, func(fd int) error { return unix.BindToDevice(fd, link) })
}

func setSocketMark(conn syscall.RawConn, mark int) error {
	if err := withDescriptor(conn, func(fd int) error { return unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_MARK, mark) }); err != nil {
		return explain("mark a socket", err)
	}
	return nil
}

func withDescriptor(conn syscall.RawConn, use func(fd int) error) error {
	var err error
	controlErr := conn.Control(func(fd uintptr) { err = use(int(fd)) })
	return errors.Join(controlErr, err)
}
