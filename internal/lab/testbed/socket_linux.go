package testbed

import (
	"context"
	"fmt"
	"net"
	"net/netip"
	"syscall"

	"golang.org/x/sys/unix"
)

// Dial connects from the host. The address must be a literal, because a name
// would be looked up outside the host.
func (h *Host) Dial(ctx context.Context, network, address string) (net.Conn, error) {
	return h.dial(ctx, net.Dialer{}, network, address)
}

func (h *Host) dial(ctx context.Context, dialer net.Dialer, network, address string) (conn net.Conn, err error) {
	if _, err := netip.ParseAddrPort(address); err != nil && network != "unix" {
		return nil, fmt.Errorf("dialling %q: %w", address, err)
	}
	err = h.Do(func() error {
		conn, err = dialer.DialContext(ctx, network, address)
		return err
	})
	return conn, err
}

// ListenTCP listens on the host. Port 0 picks a free one.
func (h *Host) ListenTCP(address netip.AddrPort) (*net.TCPListener, error) {
	return h.listenTCP(address, "")
}

func (h *Host) listenTCP(address netip.AddrPort, congestionControl string) (listener *net.TCPListener, err error) {
	config := net.ListenConfig{Control: useCongestionControl(congestionControl)}
	config.SetMultipathTCP(false)
	err = h.Do(func() error {
		l, err := config.Listen(context.Background(), "tcp", address.String())
		listener, _ = l.(*net.TCPListener)
		return err
	})
	return listener, err
}

// ListenUDP opens a UDP socket on the host. Port 0 picks a free one.
func (h *Host) ListenUDP(address netip.AddrPort) (conn *net.UDPConn, err error) {
	err = h.Do(func() error {
		conn, err = net.ListenUDP("udp", net.UDPAddrFromAddrPort(address))
		return err
	})
	return conn, err
}

// useCongestionControl sets the algorithm before the connection opens: BBR,
// where it is the default, would otherwise leave its pacing behind.
func useCongestionControl(name string) func(string, string, syscall.RawConn) error {
	if name == "" {
		return nil
	}
	return func(_, _ string, raw syscall.RawConn) error {
		var refused error
		if err := raw.Control(func(fd uintptr) {
			refused = unix.SetsockoptString(int(fd), unix.IPPROTO_TCP, unix.TCP_CONGESTION, name)
		}); err != nil {
			return err
		}
		if refused != nil {
			return fmt.Errorf("the kernel does not offer TCP %[1]s (%[2]w): run `sudo modprobe tcp_%[1]s`", name, refused)
		}
		return nil
	}
}
