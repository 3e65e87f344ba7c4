package e2e

import (
	"context"
	"errors"
	"net"
	"net/netip"
	"os"
	"slices"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// withAndWithoutKillSwitch runs a test on two configured worlds.
func withAndWithoutKillSwitch(t *testing.T, test func(t *testing.T, w *world, killSwitch bool)) {
	t.Parallel()
	for _, setting := range []string{"false", "true"} {
		t.Run("kill_switch="+setting, func(t *testing.T) {
			w := newWorld(t)
			w.configure()
			w.laptop.set("kill_switch", setting)
			test(t, w, setting == "true")
		})
	}
}

func (m *machine) wayTo(address string) string {
	m.t.Helper()
	routes, err := m.Netlink.RouteGet(net.ParseIP(address))
	if err != nil {
		return err.Error()
	}
	link, err := m.Netlink.LinkByIndex(routes[0].LinkIndex)
	must(m.t, err)
	return link.Attrs().Name
}

func TestMulticastAndBroadcastStayOnTheLAN(t *testing.T) {
	withAndWithoutKillSwitch(t, func(t *testing.T, w *world, _ bool) {
		w.connect()
		// As at boot, the link comes up after the tunnel.
		must(t, w.laptop.SetUp("eth0", false))
		must(t, w.laptop.SetUp("eth0", true))
		must(t, w.laptop.AddAddress("eth0", "2001:db8:43::2/64"))
		w.laptop.defaultRoutes("192.168.43.1", "2001:db8:43::1")

		for _, group := range []string{"239.255.255.250:1900", "255.255.255.255:1901", "[ff02::c]:1902", "[ff05::c]:1903"} {
			to := net.UDPAddrFromAddrPort(netip.MustParseAddrPort(group))
			var television *net.UDPConn
			must(t, w.router.Do(func() error {
				lan, err := net.InterfaceByName("lan0")
				if err == nil && to.IP.IsMulticast() {
					television, err = net.ListenMulticastUDP("udp", lan, to)
				} else if err == nil {
					television, err = net.ListenUDP("udp4", &net.UDPAddr{Port: to.Port})
				}
				return err
			}))
			defer television.Close()
			heard := listen(television)
			search, err := w.laptop.ListenUDP(netip.AddrPort{})
			must(t, err)
			defer search.Close()
			eventually(t, "the LAN hears a search at "+group, func() bool {
				_, _ = search.WriteToUDP([]byte{1}, to)
				return heard.Load() > 0
			})
		}
	})
}

func TestASocketBoundToADeviceBypassesOnlyWithoutTheKillSwitch(t *testing.T) {
	withAndWithoutKillSwitch(t, func(t *testing.T, w *world, killSwitch bool) {
		w.addWitness()
		must(t, w.laptop.Sysctl("net/ipv4/conf/all/rp_filter", "1"))
		w.connect()
		dialer := net.Dialer{Control: socketOption(func(fd int) error { return unix.BindToDevice(fd, "eth0") })}
		err := w.laptop.Do(func() error {
			conn, err := dialer.DialContext(within(t, waitTimeout), "tcp", netip.AddrPortFrom(witness4, mirrorPort).String())
			if err != nil {
				return err
			}
			return conn.Close()
		})
		if (err != nil) != killSwitch {
			t.Errorf("connecting gave %v", err)
		}
	})
}

func socketOption(set func(fd int) error) func(string, string, syscall.RawConn) error {
	return func(_, _ string, raw syscall.RawConn) (err error) {
		controlErr := raw.Control(func(fd uintptr) { err = set(int(fd)) })
		return errors.Join(controlErr, err)
	}
}

func TestTurningIPv6OffAndOnLeaksNothing(t *testing.T) {
	w := connectedWorld(t)
	w.addWitness()
	must(t, w.laptop.Sysctl("net/ipv6/conf/sprout0/disable_ipv6", "1"))
	eventually(t, "IPv6 is refused", func() bool { return strings.Contains(w.laptop.wayTo(witness6.String()), "no route") })
	w.laptop.isSeenAs(witness4, relay4)
	w.laptop.recovers()

	must(t, w.laptop.Sysctl("net/ipv6/conf/sprout0/disable_ipv6", "0"))
	must(t, w.laptop.AddAddress("eth0", "192.168.43.3/24")) // The change above raises no event.
	w.laptop.reaches(server6)
}

const workMark = 51820

var workLaptop, workServer = netip.MustParseAddr("10.9.0.2"), netip.MustParseAddr("10.9.0.1")

// startWorkVPN carries packets in UDP between the laptop's wg0 and the server's.
// Only the relay can reach the server, so it works only inside the tunnel.
func (w *world) startWorkVPN() {
	outer := netip.AddrPortFrom(server4, 51820)
	w.server.carryInUDP(workServer, outer.Port(), netip.AddrPort{})
	w.laptop.carryInUDP(workLaptop, 0, outer)
}

func (m *machine) carryInUDP(inner netip.Addr, port uint16, firstPeer netip.AddrPort) {
	var tun *os.File
	var socket *net.UDPConn
	must(m.t, m.Do(func() error {
		config := net.ListenConfig{Control: socketOption(func(fd int) error { return unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_MARK, workMark) })}
		packets, err := config.ListenPacket(context.Background(), "udp4", netip.AddrPortFrom(netip.IPv4Unspecified(), port).String())
		if err != nil {
			return err
		}
		device := &netlink.Tuntap{LinkAttrs: netlink.LinkAttrs{Name: "wg0"}, Mode: netlink.TUNTAP_MODE_TUN, Flags: netlink.TUNTAP_NO_PI, Queues: 1, NonPersist: true}
		if err := netlink.LinkAdd(device); err != nil {
			return err
		}
		socket, tun = packets.(*net.UDPConn), device.Fds[0]
		return nil
	}))
	m.t.Cleanup(func() { _, _ = tun.Close(), socket.Close() })
	must(m.t, errors.Join(m.SetUp("wg0", true), m.AddAddress("wg0", inner.String()+"/24")))
	var peer atomic.Pointer[netip.AddrPort]
	peer.Store(&firstPeer)
	go func() {
		buf := make([]byte, 2000)
		for n, err := tun.Read(buf); err == nil; n, err = tun.Read(buf) {
			_, _ = socket.WriteToUDPAddrPort(buf[:n], *peer.Load())
		}
	}()
	go func() {
		buf := make([]byte, 2000)
		for n, from, err := socket.ReadFromUDPAddrPort(buf); err == nil; n, from, err = socket.ReadFromUDPAddrPort(buf) {
			peer.Store(new(from))
			_, _ = tun.Write(buf[:n])
		}
	}()
}

// routeAllLikeWgQuick adds rules without a priority, and returns their undoing.
func (m *machine) routeAllLikeWgQuick(device string) (undo func()) {
	link, err := m.Netlink.LinkByName(device)
	must(m.t, err)
	must(m.t, m.Netlink.RouteReplace(&netlink.Route{Dst: &net.IPNet{IP: net.IPv4zero, Mask: net.CIDRMask(0, 32)}, LinkIndex: link.Attrs().Index, Table: workMark}))
	capture, lan := netlink.NewRule(), netlink.NewRule()
	capture.Table, capture.Mark, capture.Invert = workMark, workMark, true
	lan.Table, lan.SuppressPrefixlen = unix.RT_TABLE_MAIN, 0
	must(m.t, errors.Join(m.Netlink.RuleAdd(capture), m.Netlink.RuleAdd(lan)))
	return func() {
		for _, rule := range []*netlink.Rule{capture, lan} {
			for m.Netlink.RuleDel(rule) == nil { // It deletes every rule that looks like its own.
				time.Sleep(time.Millisecond)
			}
		}
	}
}

func TestAFullTunnelVPNRunsInsideWhicheverStartsFirst(t *testing.T) {
	withAndWithoutKillSwitch(t, func(t *testing.T, w *world, _ bool) {
		_, upstream := w.addResolvers()
		upstream.Set("example.test", server4)
		intranet := netip.MustParseAddr("203.0.113.77")
		must(t, w.server.AddAddress("lo", intranet.String()+"/32"))
		w.server.mirror(mirrorPort)
		w.router.mirror(mirrorPort)
		w.startWorkVPN()
		nested := func() {
			t.Helper()
			w.laptop.reaches(intranet)
			w.laptop.isSeenAs(intranet, workLaptop)
			w.laptop.isSeenAs(hotspot4, laptop4)
			w.laptop.resolves("example.test")
		}

		undo := w.laptop.routeAllLikeWgQuick("wg0")
		w.relay.start()
		w.laptop.start()
		nested()
		sticky := net.Dialer{Control: socketOption(func(fd int) error {
			return errors.Join(unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_MARK, workMark), unix.BindToDevice(fd, "eth0"))
		})}
		must(t, w.laptop.Do(func() error {
			conn, err := sticky.Dial("udp", netip.AddrPortFrom(server4, 9).String())
			if err != nil {
				return err
			}
			if _, err := conn.Write([]byte{1}); err == nil {
				t.Error("the other VPN can keep to the uplink")
			}
			return conn.Close()
		}))
		undo()
		eventually(t, "the tunnel has the traffic again", func() bool {
			return w.laptop.wayTo(intranet.String()) == "sprout0" && w.laptop.wayTo(hotspot4.String()) == "eth0"
		})
		w.laptop.stop()

		w.laptop.start()
		w.laptop.routeAllLikeWgQuick("wg0")
		nested()
		w.laptop.stop()
		if w.laptop.sysctlValue("net/ipv4/conf/all/src_valid_mark") != "1" {
			t.Error("the other VPN lost src_valid_mark")
		}
		if slices.ContainsFunc(w.laptop.state(), func(fact string) bool { return strings.HasPrefix(fact, "rule") && strings.Contains(fact, "table 183") }) {
			t.Error("rules were left")
		}
	})
}
