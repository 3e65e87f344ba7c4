// Package hostnet makes, keeps and undoes the tunnel's changes to the host:
// addresses, policy routes, sysctls, an nftables table and the resolver.
//
// Rules, routes and tables carry fixed names and numbers, so they can be found
// and removed with no other record. A value that we overwrite goes into a
// journal first. A host runs at most one client and one relay.
//
// The methods of Client and Relay are safe for concurrent use. Both work from
// goroutines of their own, so the whole process must be in the namespaces that
// they are to change.
package hostnet

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"strings"
	"syscall"
	"time"

	"github.com/vishvananda/netlink"
	"go.uber.org/zap"
	"go.uber.org/zap/zapcore"
	"golang.org/x/sys/unix"
)

// Mark is the socket mark of packets that stay outside the tunnel. It leaves
// alone the bits that Kubernetes and Tailscale test.
const Mark = 0x1354

// A role names one end's journal and nftables table.
type role string

const (
	roleClient role = "client"
	roleRelay  role = "relay"
)

// A Problem is a fault in the host's set-up, and its remedy.
type Problem struct{ What, Fix string }

func warn(log *zap.Logger, problems []Problem) {
	for _, p := range problems {
		log.Warn(p.What, zap.String("fix", p.Fix))
	}
}

// StateDir is where files that must outlive a reboot go.
func StateDir() string {
	if dir, _, _ := strings.Cut(os.Getenv("STATE_DIRECTORY"), ":"); dir != "" {
		return dir
	}
	return "/var/lib/sprouttunnel"
}

// MarkSocket keeps a socket's traffic outside the tunnel and lets it pass the
// kill switch. It is a Control function for net.Dialer and net.ListenConfig.
func MarkSocket(_, _ string, conn syscall.RawConn) error { return setSocketMark(conn, Mark) }

func setSocketMark(conn syscall.RawConn, mark int) error {
	var err error
	controlErr := conn.Control(func(fd uintptr) {
		err = unix.SetsockoptInt(int(fd), unix.SOL_SOCKET, unix.SO_MARK, mark)
	})
	if err = errors.Join(controlErr, err); err != nil {
		return explain("mark a socket", err)
	}
	return nil
}

// explain adds the usual remedy to an error from the kernel.
func explain(action string, err error) error {
	if errors.Is(err, unix.EPERM) {
		return fmt.Errorf("%s: %w; run as root or with CAP_NET_ADMIN", action, err)
	}
	return fmt.Errorf("%s: %w", action, err)
}

// limited lets each message through five times a minute, since other programs
// decide how often we have something to repair.
func limited(log *zap.Logger) *zap.Logger {
	if log == nil {
		return zap.NewNop()
	}
	return log.WithOptions(zap.WrapCore(func(core zapcore.Core) zapcore.Core {
		return zapcore.NewSamplerWithOptions(core, time.Minute, 5, 0)
	}))
}

// dump repeats a netlink listing that a concurrent change has interrupted.
func dump[T any](list func() ([]T, error)) (items []T, err error) {
	for range 10 {
		if items, err = list(); !errors.Is(err, netlink.ErrDumpInterrupted) {
			break
		}
	}
	return items, err
}

func toIPNet(p netip.Prefix) *net.IPNet {
	return &net.IPNet{IP: p.Addr().AsSlice(), Mask: net.CIDRMask(p.Bits(), p.Addr().BitLen())}
}

func toAddr(ip net.IP) netip.Addr {
	addr, _ := netip.AddrFromSlice(ip)
	return addr.Unmap()
}

func toPrefix(n *net.IPNet) netip.Prefix {
	if n == nil {
		return netip.Prefix{}
	}
	bits, _ := n.Mask.Size()
	return netip.PrefixFrom(toAddr(n.IP), bits)
}

func single(addr netip.Addr) netip.Prefix { return netip.PrefixFrom(addr, addr.BitLen()) }

func familyOf(addr netip.Addr) int {
	if addr.Is4() {
		return unix.AF_INET
	}
	return unix.AF_INET6
}

// addressLike returns the address, among prefixes, in the family of other.
func addressLike(prefixes []netip.Prefix, other netip.Addr) (netip.Addr, bool) {
	for _, p := range prefixes {
		if p.Addr().Is4() == other.Is4() {
			return p.Addr(), true
		}
	}
	return netip.Addr{}, false
}

func anyContains(prefixes []netip.Prefix, addr netip.Addr) bool {
	for _, p := range prefixes {
		if p.Contains(addr) {
			return true
		}
	}
	return false
}
