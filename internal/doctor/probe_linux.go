package doctor

import (
	"context"
	"errors"
	"net"
	"net/netip"
	"os"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"sprouttunnel/internal/hostnet"
	"sprouttunnel/internal/hostplan"
)

// probeTries are a second apart, which is also the kernel's limit on ICMP errors.
const probeTries = 4

// sendProbe returns nil if the relay answers. Any other ICMP error, or silence, is a
// *net.OpError of the read. A relay that does not know an early probe lets it
// expire, which gives EHOSTUNREACH.
func sendProbe(ctx context.Context, p hostplan.Probe, tunnel string) error {
	dialer := net.Dialer{Control: func(_, _ string, raw syscall.RawConn) error {
		var err error
		controlErr := raw.Control(func(descriptor uintptr) {
			fd := int(descriptor)
			err = unix.SetsockoptInt(fd, unix.SOL_IP, unix.IP_RECVERR, 1)
			if p != hostplan.ProbeForwarding {
				err = errors.Join(err, unix.SetsockoptInt(fd, unix.SOL_IP, unix.IP_TTL, 1))
			}
			if hostnet.WayTo(hostplan.ProbeAddress) != tunnel { // Only some routes use the tunnel, or another VPN runs inside it.
				err = errors.Join(err, unix.BindToDevice(fd, tunnel)) //nolint:forbidigo // This leads into the tunnel.
			}
		})
		return errors.Join(controlErr, err)
	}}
	conn, err := dialer.DialContext(ctx, "udp4", netip.AddrPortFrom(hostplan.ProbeAddress, uint16(p)).String())
	if err != nil {
		return err
	}
	defer conn.Close()
	for range probeTries {
		_ = conn.SetDeadline(time.Now().Add(time.Second)) // It is open.
		if _, err = conn.Write([]byte{0}); err == nil {
			_, err = conn.Read(make([]byte, 1))
		}
		if !errors.Is(err, os.ErrDeadlineExceeded) {
			break
		}
	}
	if errors.Is(err, unix.ENOPROTOOPT) {
		return nil
	}
	return err
}
