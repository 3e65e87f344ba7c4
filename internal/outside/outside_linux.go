// Package outside makes the only sockets whose traffic stays outside the tunnel
// and passes the kill switch. Each is for a link that its caller names.
//
// The linter keeps every other package from marking a socket or binding it to a
// device. The functions need CAP_NET_ADMIN, and are safe for concurrent use.
package outside

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"syscall"

	"golang.org/x/sys/unix"

	"sprouttunnel/internal/netmon"
	"sprouttunnel/internal/udp"
)

// Control prepares a socket for a link, as the Control function of a net.Dialer or net.ListenConfig.
func Control(link netmon.Link) func(network, address string, conn syscall.RawConn) error {
	return func(_, _ string, conn syscall.RawConn) error {
		return withDescriptor(conn, func(fd int) error { return prepare(fd, link) })
	}
}

// Dial connects over a link.
func Dial(ctx context.Context, link netmon.Link, network string, to netip.AddrPort) (net.Conn, error) {
	return (&net.Dialer{Control: Control(link)}).DialContext(ctx, network, to.String())
}

// ListenUDP opens a socket for the tunnel's own datagrams.
func ListenUDP(link netmon.Link, c udp.Config) (*udp.Socket, error) {
	socket, err := udp.Listen(c)
	if err != nil {
		return nil, err
	}
	if err := prepare(socket.Fd(), link); err != nil {
		socket.Close()
		return nil, err
	}
	return socket, nil
}

// Steer makes a UDP socket send by a link from now on, and keeps its port. Unlike
// binding, it can be changed or undone, and needs no privilege on any kernel.
func Steer(fd int, link netmon.Link) error {
	index := int(int32(binary.NativeEndian.Uint32(binary.BigEndian.AppendUint32(nil, uint32(link.Index)))))
	err := unix.SetsockoptInt(fd, unix.IPPROTO_IP, unix.IP_UNICAST_IF, index)
	if family, _ := unix.GetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_DOMAIN); err == nil && family == unix.AF_INET6 {
		err = unix.SetsockoptInt(fd, unix.IPPROTO_IPV6, unix.IPV6_UNICAST_IF, index)
	}
	if err != nil {
		return fmt.Errorf("send by %s: %w", link.Name, err)
	}
	return nil
}

// DirectDNS is a Control function for a socket whose queries must reach the
// server that they name. They take the same route as any program's.
func DirectDNS(_, _ string, conn syscall.RawConn) error {
	return withDescriptor(conn, func(fd int) error { return mark(fd, netmon.DirectMark) })
}

func prepare(fd int, link netmon.Link) error {
	if err := mark(fd, netmon.Mark); err != nil || link.Index == 0 {
		return err
	}
	if err := unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_BINDTOIFINDEX, link.Index); err != nil {
		return fmt.Errorf("bind to %s: %w", link.Name, err)
	}
	return nil
}

func mark(fd, value int) error {
	if err := unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_MARK, value); err != nil {
		return fmt.Errorf("mark a socket: %w; run as root or with CAP_NET_ADMIN", err)
	}
	return nil
}

func withDescriptor(conn syscall.RawConn, use func(fd int) error) error {
	var err error
	controlErr := conn.Control(func(fd uintptr) { err = use(int(fd)) })
	return errors.Join(controlErr, err)
}
