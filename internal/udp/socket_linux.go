// Package udp is the tunnel's socket: batched and non-blocking, with kernel
// arrival times, segmentation offload and a choice of source address.
//
// The sockets stay out of Go's network poller. Their owner waits on Fd, so a
// datagram wakes exactly one thread. Reading and sending allocate nothing.
// A Socket, a Reader and a Writer each belong to one goroutine at a time.
package udp

import (
	"errors"
	"fmt"
	"net/netip"

	"golang.org/x/sys/unix"
)

// bufferBytes is asked for in each direction. The kernel doubles it, which
// holds about 30 ms of a gigabit link while the reader is off the processor.
const bufferBytes = 4 << 20

// Config describes a socket.
type Config struct {
	// Listen is the local address. Without an address, or with ::, the socket
	// serves both families. Port 0 picks a free port.
	Listen netip.AddrPort
	// NoOffload sends and receives each datagram by itself.
	NoOffload bool
}

// A Socket is one bound UDP socket.
type Socket struct {
	fd     int
	family int
	local  netip.AddrPort
	gso    bool
	// overflows is the kernel's running count of datagrams that found the buffer full.
	overflows uint32
}

// Listen opens a socket.
func Listen(c Config) (*Socket, error) { return listen(c, false) }

// ListenGroup opens n sockets on one port. The kernel gives all datagrams of
// one sender to the same socket. It fails if anything else holds the port.
func ListenGroup(c Config, n int) ([]*Socket, error) {
	// Sharing is turned on only after the first bind. Otherwise a second
	// daemon would join the first one's group and take half of its traffic.
	first, err := listen(c, false)
	if err != nil {
		return nil, err
	}
	group := []*Socket{first}
	if n > 1 {
		err = unix.SetsockoptInt(first.fd, unix.SOL_SOCKET, unix.SO_REUSEPORT, 1)
	}
	c.Listen = netip.AddrPortFrom(c.Listen.Addr(), first.local.Port())
	for err == nil && len(group) < n {
		var next *Socket
		if next, err = listen(c, true); err == nil {
			group = append(group, next)
		}
	}
	if err != nil {
		for _, s := range group {
			s.Close()
		}
		return nil, err
	}
	return group, nil
}

func listen(c Config, shared bool) (*Socket, error) {
	const kind = unix.SOCK_DGRAM | unix.SOCK_NONBLOCK | unix.SOCK_CLOEXEC
	addr := c.Listen.Addr().Unmap()
	s := &Socket{family: unix.AF_INET6}
	if addr.Is4() {
		s.family = unix.AF_INET
	}
	var err error
	s.fd, err = unix.Socket(s.family, kind, 0)
	if errors.Is(err, unix.EAFNOSUPPORT) && (!addr.IsValid() || addr.IsUnspecified()) {
		s.family, addr = unix.AF_INET, netip.IPv4Unspecified() // a kernel without IPv6
		s.fd, err = unix.Socket(s.family, kind, 0)
	}
	if err != nil {
		return nil, fmt.Errorf("open a UDP socket: %w", err)
	}
	if !addr.IsValid() {
		addr = netip.IPv6Unspecified()
	}
	if err = s.configure(c, shared); err == nil {
		err = s.bind(netip.AddrPortFrom(addr, c.Listen.Port()))
	}
	if err != nil {
		s.Close()
		return nil, err
	}
	return s, nil
}

func (s *Socket) configure(c Config, shared bool) error {
	is6 := s.family == unix.AF_INET6
	for _, o := range []struct {
		wanted             bool
		name               string
		level, option, set int
	}{
		{true, "SO_TIMESTAMPNS", unix.SOL_SOCKET, unix.SO_TIMESTAMPNS, 1},
		{true, "SO_RXQ_OVFL", unix.SOL_SOCKET, unix.SO_RXQ_OVFL, 1},
		{shared, "SO_REUSEPORT", unix.SOL_SOCKET, unix.SO_REUSEPORT, 1},
		// The transport probes the path's MTU itself: never fragment, and
		// ignore what ICMP claims.
		{true, "IP_MTU_DISCOVER", unix.IPPROTO_IP, unix.IP_MTU_DISCOVER, unix.IP_PMTUDISC_PROBE},
		{is6, "IPV6_MTU_DISCOVER", unix.IPPROTO_IPV6, unix.IPV6_MTU_DISCOVER, unix.IPV6_PMTUDISC_PROBE},
		{is6, "IPV6_V6ONLY", unix.IPPROTO_IPV6, unix.IPV6_V6ONLY, 0},
		{is6, "IPV6_RECVPKTINFO", unix.IPPROTO_IPV6, unix.IPV6_RECVPKTINFO, 1},
		{true, "IP_RECVTOS", unix.IPPROTO_IP, unix.IP_RECVTOS, 1},
		{is6, "IPV6_RECVTCLASS", unix.IPPROTO_IPV6, unix.IPV6_RECVTCLASS, 1},
		{!is6, "IP_PKTINFO", unix.IPPROTO_IP, unix.IP_PKTINFO, 1},
	} {
		if !o.wanted {
			continue
		}
		if err := unix.SetsockoptInt(s.fd, o.level, o.option, o.set); err != nil {
			return fmt.Errorf("set %s on the UDP socket: %w", o.name, err)
		}
	}
	s.growBuffer(unix.SO_RCVBUFFORCE, unix.SO_RCVBUF)
	s.growBuffer(unix.SO_SNDBUFFORCE, unix.SO_SNDBUF)
	if !c.NoOffload {
		s.gso = unix.SetsockoptInt(s.fd, unix.IPPROTO_UDP, unix.UDP_SEGMENT, 0) == nil
		_ = unix.SetsockoptInt(s.fd, unix.IPPROTO_UDP, unix.UDP_GRO, 1) // older kernels deliver one by one
	}
	return nil
}

// growBuffer passes the host's limit where it may, and settles for it otherwise.
func (s *Socket) growBuffer(forced, limited int) {
	if unix.SetsockoptInt(s.fd, unix.SOL_SOCKET, forced, bufferBytes) != nil {
		_ = unix.SetsockoptInt(s.fd, unix.SOL_SOCKET, limited, bufferBytes)
	}
}

func (s *Socket) bind(at netip.AddrPort) error {
	var address unix.Sockaddr = &unix.SockaddrInet6{Addr: at.Addr().As16(), Port: int(at.Port()), ZoneId: zoneIndex(at.Addr())}
	if s.family == unix.AF_INET {
		address = &unix.SockaddrInet4{Addr: at.Addr().As4(), Port: int(at.Port())}
	}
	err := unix.Bind(s.fd, address)
	if err == nil {
		address, err = unix.Getsockname(s.fd)
	}
	if err != nil {
		return fmt.Errorf("listen on UDP %s: %w", at, err)
	}
	var port int
	switch bound := address.(type) {
	case *unix.SockaddrInet4:
		port = bound.Port
	case *unix.SockaddrInet6:
		port = bound.Port
	}
	s.local = netip.AddrPortFrom(at.Addr(), uint16(port))
	return nil
}

// Fd returns the descriptor to wait on.
func (s *Socket) Fd() int { return s.fd }

// LocalAddr returns the bound address and port.
func (s *Socket) LocalAddr() netip.AddrPort { return s.local }

// Offloading reports whether runs of datagrams still leave as one.
func (s *Socket) Offloading() bool { return s.gso }

// Close releases the socket.
func (s *Socket) Close() { _ = unix.Close(s.fd) }
