package e2e

import (
	"fmt"
	"net"
	"net/netip"
	"testing"
	"time"

	"sprouttunnel/config"
	"sprouttunnel/internal/lab/testbed"
)

// The relay's addresses as the server sees them.
var outer4, outer6 = netip.MustParseAddr("198.51.100.1"), netip.MustParseAddr("2001:db8:2::1")

type datagramSocket struct {
	*net.UDPConn
	t *testing.T
}

func (m *machine) udpSocket(port uint16) datagramSocket {
	m.t.Helper()
	conn, err := m.ListenUDP(netip.AddrPortFrom(netip.IPv6Unspecified(), port))
	must(m.t, err)
	m.t.Cleanup(func() { _ = conn.Close() })
	return datagramSocket{conn, m.t}
}

func (s datagramSocket) port() uint16 { return s.LocalAddr().(*net.UDPAddr).AddrPort().Port() }

func (s datagramSocket) send(text string, to netip.Addr, port uint16) {
	_, _ = s.WriteToUDPAddrPort([]byte(text), netip.AddrPortFrom(to, port)) // The receiver tells.
}

// reaches sends to a port until receiver hears it, and returns the source port seen there.
func (s datagramSocket) reaches(receiver datagramSocket, to netip.Addr, port uint16) uint16 {
	s.t.Helper()
	text, got := time.Now().String(), make([]byte, 100)
	var from netip.AddrPort
	eventually(s.t, "a datagram arrives", func() bool {
		s.send(text, to, port)
		must(s.t, receiver.SetReadDeadline(time.Now().Add(time.Second)))
		for {
			n, source, err := receiver.ReadFromUDPAddrPort(got)
			if from = source; err != nil || string(got[:n]) == text {
				return err == nil
			}
		}
	})
	return from.Port()
}

// mappedTo returns the port at which the server's socket sees a client's.
func (s datagramSocket) mappedTo(far datagramSocket, server netip.Addr) uint16 {
	s.t.Helper()
	return s.reaches(far, server, far.port())
}

func TestCallConnectsWhenTheFarEndSendsFirst(t *testing.T) {
	w := connectedWorld(t)
	for server, outer := range map[netip.Addr]netip.Addr{server4: outer4, server6: outer6} {
		caller, stun, friend := w.laptop.udpSocket(0), w.server.udpSocket(0), w.server.udpSocket(0)
		public := caller.mappedTo(stun, server)
		friend.send("check", outer, public)
		if got := caller.mappedTo(friend, server); got != public {
			t.Errorf("%s sees port %d, and its STUN server saw %d", server, got, public)
		}
		friend.reaches(caller, outer, public)

		// A program with a fixed port may be called before it has sent anything.
		fixed := w.laptop.udpSocket(0)
		friend.send("check", outer, fixed.port())
		if got := fixed.mappedTo(friend, server); got != fixed.port() {
			t.Errorf("%s sees port %d as %d", server, fixed.port(), got)
		}
	}
}

func TestClientsOnOnePortEachKeepOneMapping(t *testing.T) {
	w := newWorld(t)
	other := w.addLaptop("other")
	w.configure()
	w.addPeer(other)
	w.connect()
	other.start()
	for port, server := range map[uint16]netip.Addr{5000: server4, 50000: server6, config.DefaultPort: server4} {
		first, second, friend := w.laptop.udpSocket(port), other.udpSocket(port), w.server.udpSocket(0)
		a, b := first.mappedTo(w.server.udpSocket(0), server), second.mappedTo(w.server.udpSocket(0), server)
		gotB, gotA := second.mappedTo(friend, server), first.mappedTo(friend, server)
		if a == b || gotA != a || gotB != b {
			t.Errorf("port %d: two STUN servers saw %d and %d, and the friend %d and %d", port, a, b, gotA, gotB)
		}
	}
}

func TestRelaysOwnUDPServersKeepTheirPorts(t *testing.T) {
	w := newWorld(t)
	older := w.relay.udpSocket(5000)
	w.configure()
	w.connect()
	newer, friend := w.relay.udpSocket(5001), w.server.udpSocket(0)
	w.server.udpSocket(0).reaches(newer, outer6, newer.port())
	for _, own := range []datagramSocket{older, newer} {
		if w.laptop.udpSocket(own.port()).mappedTo(friend, server4) == own.port() {
			t.Errorf("a client was given port %d", own.port())
		}
		friend.reaches(own, outer4, own.port())
	}
	// A server that starts on a lent port hears everyone whom the client has not written to.
	lent := w.laptop.udpSocket(5002).mappedTo(friend, server4)
	w.server.udpSocket(0).reaches(w.relay.udpSocket(lent), outer4, lent)
}

// mappedTCPPort connects from a port, and returns the port that the server sees.
func (w *world) mappedTCPPort(port uint16, server netip.Addr) uint16 {
	w.t.Helper()
	far, err := w.server.ListenTCP(netip.AddrPortFrom(server, 0))
	must(w.t, err)
	defer far.Close()
	dialer := net.Dialer{LocalAddr: &net.TCPAddr{Port: int(port)}, Timeout: waitTimeout}
	var near net.Conn
	must(w.t, w.laptop.Do(func() (err error) { near, err = dialer.Dial("tcp", far.Addr().String()); return err }))
	defer near.Close()
	accepted, err := far.Accept()
	must(w.t, err)
	defer accepted.Close()
	return accepted.RemoteAddr().(*net.TCPAddr).AddrPort().Port()
}

func TestNATLendsNoPortOfAServerThatStartsLater(t *testing.T) {
	w := connectedWorld(t)
	w.laptop.reaches(server6)
	for port, c := range map[uint16]struct{ bound, server netip.Addr }{
		22: {netip.IPv6Unspecified(), server4}, 40000: {netip.IPv6Unspecified(), server6}, 5000: {relay4, server4}, 5001: {relay6, server6},
	} {
		streams, err := w.relay.ListenTCP(netip.AddrPortFrom(c.bound, port))
		must(t, err)
		defer streams.Close()
		datagrams, err := w.relay.ListenUDP(netip.AddrPortFrom(c.bound, port))
		must(t, err)
		defer datagrams.Close()
		if tcp, udp := w.mappedTCPPort(port, c.server), w.laptop.udpSocket(port).mappedTo(w.server.udpSocket(0), c.server); tcp == port || udp == port {
			t.Errorf("beside servers on %s port %d, a client got TCP port %d and UDP port %d", c.bound, port, tcp, udp)
		}
	}

	// A server starts on a port that is already lent.
	client, friend := w.laptop.udpSocket(6000), w.server.udpSocket(0)
	late := w.relay.udpSocket(client.mappedTo(friend, server4))
	friend.send("for the server", outer4, late.port())
	w.laptop.reaches(server4) // The datagram would be ahead of the answer.
	must(t, late.Close())
	friend.send("for the client", outer4, late.port())
	got := make([]byte, 100)
	must(t, client.SetReadDeadline(time.Now().Add(waitTimeout)))
	if n, err := client.Read(got); err != nil || string(got[:n]) != "for the client" {
		t.Errorf("the client received %q, %v", got[:n], err)
	}
}

func TestTheRelaysServicesWorkByItsPublicAddressBehindANAT(t *testing.T) {
	t.Parallel()
	public, gateway := netip.MustParseAddr("203.0.113.9"), netip.MustParseAddr("10.0.0.1")
	for name, loopsBack := range map[string]bool{"with loopback": true, "without": false} {
		t.Run(name, func(t *testing.T) {
			w := newWorld(t)
			must(t, testbed.Veth(w.relay.Port("dc0", "10.0.0.5/24"), w.router.Port("dc0", "10.0.0.1/24")))
			w.relay.administer("ip", "route", "replace", "default", "via", gateway.String())
			from := map[bool]string{false: "iifname lan0"}[loopsBack]
			w.router.administer("nft", fmt.Sprintf(`table ip nat {
				chain pre { type nat hook prerouting priority -100; %s ip daddr %s dnat to 10.0.0.5; }
				chain post { type nat hook postrouting priority 100; iifname dc0 oifname dc0 masquerade; }; }`, from, public))
			w.relay.mirror(mirrorPort)
			w.configureAt(endpoint(public))
			w.connect()
			want, _ := w.laptop.inner()
			if loopsBack {
				want = gateway
			}
			w.laptop.isSeenAs(public, want)
			if loopsBack {
				w.router.administer("nft", "insert rule ip nat pre iifname dc0 accept")
				inner, _ := w.laptop.inner()
				eventually(t, "the relay takes over from the NAT", func() bool {
					conn, err := w.laptop.Dial(within(t, 300*time.Millisecond), "tcp", netip.AddrPortFrom(public, mirrorPort).String())
					return err == nil && conn.Close() == nil
				})
				w.laptop.isSeenAs(public, inner)
			}
		})
	}
}
