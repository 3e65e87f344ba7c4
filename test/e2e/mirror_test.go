package e2e

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"strings"
	"time"

	"golang.org/x/sys/unix"
)

// The witness is on the router, so the laptop can reach it both ways.
var witness4, witness6 = netip.MustParseAddr("203.0.113.1"), netip.MustParseAddr("2001:db8:113::1")

const mirrorPort = 7007

// mirror serves TCP on a port, and returns the port. It tells each caller its
// address, then echoes.
func (m *machine) mirror(port uint16) uint16 {
	m.t.Helper()
	listener, err := m.ListenTCP(netip.AddrPortFrom(netip.IPv6Unspecified(), port))
	must(m.t, err)
	m.t.Cleanup(func() { _ = listener.Close() })
	go func() {
		for {
			conn, err := listener.AcceptTCP()
			if err != nil {
				return
			}
			go func() {
				defer conn.Close()
				fmt.Fprintln(conn, conn.RemoteAddr().(*net.TCPAddr).AddrPort().Addr().Unmap())
				_, _ = io.Copy(conn, conn)
			}()
		}
	}()
	return listener.Addr().(*net.TCPAddr).AddrPort().Port()
}

func (w *world) addWitness() {
	w.t.Helper()
	must(w.t, w.router.AddAddress("lo", witness4.String()+"/32", witness6.String()+"/128"))
	w.router.mirror(mirrorPort)
}

// callMirror connects to a mirror and returns the address that it saw.
func (m *machine) callMirror(addr netip.Addr, port uint16) (net.Conn, netip.Addr, error) {
	conn, err := m.Dial(within(m.t, waitTimeout), "tcp", netip.AddrPortFrom(addr, port).String())
	if err != nil {
		return nil, netip.Addr{}, err
	}
	m.t.Cleanup(func() { _ = conn.Close() })
	_ = conn.SetDeadline(time.Now().Add(waitTimeout))
	line, err := bufio.NewReader(conn).ReadString('\n')
	seen, _ := netip.ParseAddr(strings.TrimSpace(line))
	return conn, seen, err
}

// isSeenAs checks which way a new connection takes, by its source at the mirror.
func (m *machine) isSeenAs(mirror, want netip.Addr) net.Conn {
	m.t.Helper()
	conn, seen, err := m.callMirror(mirror, mirrorPort)
	must(m.t, err)
	if seen != want {
		m.t.Fatalf("%s sees %s as %s, want %s", mirror, m.Name, seen, want)
	}
	return conn
}

// isRefusedBy checks that a connection fails with an answer, not by silence.
func (m *machine) isRefusedBy(mirrors ...netip.Addr) {
	m.t.Helper()
	for _, mirror := range mirrors {
		_, seen, err := m.callMirror(mirror, mirrorPort)
		if !errors.Is(err, unix.ECONNREFUSED) && !errors.Is(err, unix.EHOSTUNREACH) && !errors.Is(err, unix.ENETUNREACH) {
			m.t.Fatalf("%s connecting to %s: seen as %v, error %v; want a refusal", m.Name, mirror, seen, err)
		}
	}
}

// passesByte sends a byte into one connection and reads it from another, or the same.
func passesByte(from, to net.Conn) error {
	_ = to.SetDeadline(time.Now().Add(waitTimeout))
	if _, err := from.Write([]byte{1}); err != nil {
		return err
	}
	_, err := io.ReadFull(to, make([]byte, 1))
	return err
}
