package e2e

import (
	"errors"
	"net"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/google/nftables"
	"github.com/google/nftables/expr"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"sprouttunnel/internal/dnsproxy/dnstest"
	"sprouttunnel/internal/lab/link"
	"sprouttunnel/internal/lab/testbed"
)

// bridge makes br0 out of some of the machine's interfaces.
func (m *machine) bridge(ports []string, addresses ...string) {
	m.t.Helper()
	bridge := &netlink.Bridge{LinkAttrs: netlink.LinkAttrs{Name: "br0", TxQLen: -1}}
	must(m.t, m.Netlink.LinkAdd(bridge))
	for _, name := range ports {
		port, err := m.Netlink.LinkByName(name)
		must(m.t, err)
		must(m.t, m.Netlink.LinkSetMaster(port, bridge))
	}
	must(m.t, m.SetUp("br0", true))
	must(m.t, m.AddAddress("br0", addresses...))
}

// addDevice cables a machine to the laptop. It uses the hotspot's resolver.
func (w *world) addDevice(name, gateway string, addresses ...string) *machine {
	m := w.addHost(name)
	must(w.t, testbed.Veth(m.Port("eth0", addresses...), w.laptop.Port(name)))
	must(w.t, m.Route("0.0.0.0/0", gateway))
	m.write(resolvConfPath, hotspotResolvConf)
	return m
}

// Each way of sharing puts two devices behind the laptop.
var waysToShare = map[string]func(*world) (a, b *machine){
	// NetworkManager's shared mode and Docker do the forwarding and NAT themselves.
	"by another program": func(w *world) (a, b *machine) {
		a, b = w.routedDevices()
		must(w.t, w.laptop.Sysctl("net/ipv4/ip_forward", "1"))
		w.laptop.changeNftables(func(conn *nftables.Conn) {
			table := conn.AddTable(&nftables.Table{Family: nftables.TableFamilyIPv4, Name: "nm-shared"})
			chain := conn.AddChain(&nftables.Chain{Table: table, Name: "nat", Type: nftables.ChainTypeNAT, Hooknum: nftables.ChainHookPostrouting, Priority: nftables.ChainPriorityNATSource})
			conn.AddRule(&nftables.Rule{Table: table, Chain: chain, Exprs: []expr.Any{
				&expr.Payload{DestRegister: 1, Base: expr.PayloadBaseNetworkHeader, Offset: 12, Len: 2},
				&expr.Cmp{Op: expr.CmpOpEq, Register: 1, Data: []byte{10, 42}}, &expr.Masq{},
			}})
		})
		return a, b
	},
	"routed bridge": func(w *world) (a, b *machine) {
		w.laptop.setExpert("share", `"br0"`)
		return w.routedDevices()
	},
	"bridged to the phone": (*world).bridgedDevices,
}

func (w *world) routedDevices() (a, b *machine) {
	a, b = w.addDevice("mac", "10.42.0.1", "10.42.0.2/24"), w.addDevice("tablet", "10.42.0.1", "10.42.0.3/24")
	w.laptop.bridge([]string{"mac", "tablet"}, "10.42.0.1/24")
	return a, b
}

func (w *world) bridgedDevices() (a, b *machine) {
	a, b = w.addDevice("mac", "192.168.43.1", "192.168.43.3/24", "2001:db8:43::3/64"), w.addDevice("tablet", "192.168.43.1", "192.168.43.4/24")
	must(w.t, a.Route("::/0", "2001:db8:43::1"))
	must(w.t, w.laptop.RemoveAddress("eth0", "192.168.43.2/24", "2001:db8:43::2/64"))
	w.laptop.dropDefaultRoute(netlink.FAMILY_V6)
	w.laptop.bridge([]string{"eth0", "mac", "tablet"}, "192.168.43.2/24", "2001:db8:43::2/64")
	w.laptop.defaultRoutes("192.168.43.1", "2001:db8:43::1")
	w.laptop.setExpert("share", `"br0"`)
	return a, b
}

func TestDevicesShareTheTunnel(t *testing.T) {
	t.Parallel()
	for name, share := range waysToShare {
		t.Run(name, func(t *testing.T) {
			withAndWithoutKillSwitch(t, func(t *testing.T, w *world, killSwitch bool) {
				w.addWitness()
				hotspot, upstream := w.addResolvers()
				upstream.Set("example.test", server4)
				device, _ := share(w)
				before := w.laptop.state()
				w.connect()

				device.reaches(server4)
				conn := device.isSeenAs(witness4, relay4)
				if size := segmentSize(t, conn); size > 1380 {
					t.Errorf("the device sends segments of %d bytes, which do not fit the tunnel", size)
				}
				must(t, device.Ping(within(t, waitTimeout), server4, 4000))
				device.resolves("example.test")
				if name == "bridged to the phone" {
					device.isSeenAs(hotspot4, netip.MustParseAddr("192.168.43.3"))
					device.reaches(netip.MustParseAddr("2001:db8:43::1"), netip.MustParseAddr("2001:db8:43::2"))
					device.isRefusedBy(witness6)
				}
				w.laptop.doctorFinds(false)

				if killSwitch {
					w.laptop.daemon.Kill()
					device.cannotReach(witness4)
					device.askDNS("udp", netip.AddrPortFrom(hotspot4, 53), "example.test")
					w.laptop.start()
					w.laptop.stop()
					device.cannotReach(witness4)
					w.laptop.sprouttunnel("unblock")
				} else {
					w.laptop.stop()
				}
				if askers := hotspot.Askers("example.test"); len(askers) > 0 {
					t.Errorf("queries leaked from %v", askers)
				}
				w.laptop.isAsFound(before)
				if name != "routed bridge" {
					device.reaches(witness4)
				}
			})
		})
	}
}

func segmentSize(t *testing.T, conn net.Conn) (size int) {
	raw, err := conn.(*net.TCPConn).SyscallConn()
	must(t, err)
	must(t, socketOption(func(fd int) (err error) {
		size, err = unix.GetsockoptInt(fd, unix.IPPROTO_TCP, unix.TCP_MAXSEG)
		return err
	})("", "", raw))
	return size
}

func TestNeighboursOnTheUplinkCannotUseTheTunnel(t *testing.T) {
	w := connectedWorld(t)
	must(t, w.laptop.Sysctl("net/ipv4/ip_forward", "1"))
	must(t, w.router.Route(server4.String()+"/32", laptop4.String()))
	w.router.cannotReach(server4)
	if w.relay.peer().Drops["spoofed_source"] == 0 {
		t.Error("the neighbour's packets never came to the relay")
	}
}

// The measure is a count of packets, which a busy machine does not stretch: a
// call that queues behind a download has that queue's time of them in flight.
func TestOneDevicesCallStaysPromptBesideAnothersDownload(t *testing.T) {
	w := newWorld(t)
	w.configure()
	caller, downloader := w.bridgedDevices()
	must(t, w.link.Reset(link.Config{Trace: steady(4).Trace, Delay: 10 * time.Millisecond}, steady(4)))
	must(t, w.relay.Forward())
	must(t, w.server.Route("0.0.0.0/0", "198.51.100.1"))
	inFlight := func() (median int64) {
		route := func(m *machine) testbed.Route {
			return testbed.Route{Client: m.Host, Server: w.server.Host, Address: server4}
		}
		call, err := testbed.StartStream(within(t, waitTimeout), route(caller), testbed.Down, testbed.Voice)
		must(t, err)
		defer call.Stop()
		download, err := testbed.StartTransfer(within(t, waitTimeout), route(downloader), testbed.Down, "reno") // It fills a queue at once.
		must(t, err)
		defer download.Stop()
		var samples []int64
		eventually(t, "the download advances", func() bool {
			if download.Bytes() > 600_000 {
				samples = append(samples, call.Sent()-call.Received())
			}
			return download.Bytes() > 1_500_000 && len(samples) > 20
		})
		slices.Sort(samples)
		return samples[len(samples)/2]
	}
	w.connect()
	shared := inFlight()
	w.laptop.stop()
	direct := inFlight()
	t.Logf("a call has %d packets in flight through the tunnel, and %d without it", shared, direct)
	if 4*(shared+1) > direct {
		t.Error("the tunnel does not keep the call prompt")
	}
}

func TestADevicesLookupsStayOffTheLANAfterAPause(t *testing.T) {
	t.Parallel()
	for name, share := range waysToShare {
		t.Run(name, func(t *testing.T) {
			w := newWorld(t)
			hotspot, upstream := w.addResolvers()
			hotspot.Set("during.test", server4)
			upstream.Set("example.test", server4)
			w.configure()
			device, _ := share(w)
			w.connect()

			w.laptop.sprouttunnel("pause")
			conn, err := device.Dial(within(t, waitTimeout), "udp", netip.AddrPortFrom(hotspot4, 53).String())
			must(t, err)
			defer conn.Close()
			ask := func(name string) bool {
				must(t, conn.SetDeadline(time.Now().Add(time.Second)))
				_, err := dnstest.Exchange(conn, dnstest.Query(7, name))
				return err == nil
			}
			eventually(t, "the hotspot answers in the pause", func() bool { return ask("during.test") })

			w.laptop.sprouttunnel("resume")
			ask("example.test")
			device.resolves("example.test")
			if askers := hotspot.Askers("example.test"); len(askers) > 0 {
				t.Errorf("queries leaked from %v", askers)
			}
		})
	}
}

func TestAPauseTreatsSharedDevicesAsTheLaptop(t *testing.T) {
	t.Parallel()
	for name, share := range waysToShare {
		t.Run(name, func(t *testing.T) {
			w := newWorld(t)
			w.addWitness()
			w.configure()
			w.laptop.set("kill_switch", "true")
			device, _ := share(w)
			w.connect()
			before := w.laptop.state()
			inside := device.isSeenAs(witness4, relay4)
			call, far := device.udpSocket(0), w.server.udpSocket(0)
			call.mappedTo(far, server4)

			w.laptop.sprouttunnel("pause")
			outside := device.isSeenAs(witness4, laptop4)
			must(t, passesByte(inside, inside))
			call.mappedTo(far, server4) // Only the tunnel leads there.

			w.laptop.sprouttunnel("resume")
			if err := passesByte(outside, outside); !errors.Is(err, unix.ECONNRESET) {
				t.Errorf("a connection from the pause gave %v, want a reset", err)
			}
			must(t, passesByte(inside, inside))
			device.isSeenAs(witness4, relay4)
			w.laptop.isAsFound(before)
		})
	}
}
