package hostnet

import (
	"context"
	"errors"
	"math"
	"net"
	"net/netip"
	"os"
	"slices"
	"syscall"
	"time"

	"github.com/google/nftables"
	"github.com/google/nftables/expr"
	"golang.org/x/sys/unix"
)

// A Probe is a UDP port of probeAddress. A relay's table answers each at one
// point of a packet's way through its host, so a client can see how far its
// traffic gets without sending to a third party. The answer is ICMP's "protocol
// unreachable", which no firewall gives by default.
type Probe uint16

const (
	// ProbeArrival is answered before any firewall.
	ProbeArrival Probe = 9
	// ProbeResolver is answered there too, if the relay serves DNS.
	ProbeResolver Probe = 13
	// ProbeForwarding is answered once every firewall has agreed to forward it.
	ProbeForwarding Probe = 443
)

// probeTries are a second apart, which is also the kernel's limit on ICMP errors.
const probeTries = 4

// probeAddress is the IPv4 dummy address (RFC 7600), which no host has.
var probeAddress = netip.AddrFrom4([4]byte{192, 0, 0, 8})

// probeChains are the relay's part.
func probeChains(tunnel string, servesDNS bool) []*chain {
	answer := func(p Probe) clause {
		const protocolUnreachable = 2
		return slices.Concat(inOn(tunnel), to(single(probeAddress)), udp(), toPort(port(uint16(p))),
			clause{&expr.Reject{Type: unix.NFT_REJECT_ICMP_UNREACH, Code: protocolUnreachable}})
	}
	first, last := filterChain("probe-arrival", nftables.ChainHookPrerouting), filterChain("probe-forwarding", nftables.ChainHookForward)
	first.priority, last.priority = nftables.ChainPriorityMangle, nftables.ChainPriorityRef(math.MaxInt16)
	first.add(answer(ProbeArrival))
	if servesDNS {
		first.add(answer(ProbeResolver))
	}
	last.add(answer(ProbeForwarding))
	return []*chain{first, last}
}

// Send returns nil if the relay answers. Any other ICMP error, or silence, is a
// *net.OpError of the read. A relay that does not know an early probe lets it
// expire, which gives EHOSTUNREACH.
func (p Probe) Send(ctx context.Context, tunnel string) error {
	dialer := net.Dialer{Control: func(_, _ string, raw syscall.RawConn) error {
		return withDescriptor(raw, func(fd int) error {
			err := unix.SetsockoptInt(fd, unix.SOL_IP, unix.IP_RECVERR, 1)
			if p != ProbeForwarding {
				err = errors.Join(err, unix.SetsockoptInt(fd, unix.SOL_IP, unix.IP_TTL, 1))
			}
			if wayTo(probeAddress) != tunnel { // Only some routes use the tunnel, or another VPN runs inside it.
				err = errors.Join(err, unix.BindToDevice(fd, tunnel))
			}
			return err
		})
	}}
	conn, err := dialer.DialContext(ctx, "udp4", netip.AddrPortFrom(probeAddress, uint16(p)).String())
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
