package e2e

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/google/nftables"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"sprouttunnel/config"
	"sprouttunnel/internal/lab/testbed"
)

func TestFullTunnelLeavesOutOnlyTheLAN(t *testing.T) {
	w := connectedWorld(t)
	w.addWitness()
	w.laptop.isSeenAs(witness4, relay4)
	w.laptop.isSeenAs(witness6, relay6)
	w.laptop.isSeenAs(hotspot4, laptop4)
	w.laptop.isSeenAs(hotspot6, laptop6)
}

func TestLongestPrefixDecidesTheWay(t *testing.T) {
	w := newWorld(t)
	w.addWitness()
	must(t, w.router.AddAddress("lo", "203.0.113.65/32", "203.0.113.129/32"))
	must(t, w.laptop.Route("203.0.113.0/24", "192.168.43.1"))
	must(t, w.laptop.Route("203.0.113.64/26", "192.168.43.1"))
	w.configure()
	w.laptop.set("routes", `["203.0.113.0/25", "198.51.100.0/24"]`)
	w.connect()

	w.laptop.isSeenAs(witness4, relay4)
	w.laptop.isSeenAs(netip.MustParseAddr("203.0.113.65"), laptop4)
	w.laptop.isSeenAs(netip.MustParseAddr("203.0.113.129"), laptop4)
	w.laptop.isSeenAs(witness6, laptop6)
}

func TestTheMostRoutesAllowedWorkWithTheKillSwitch(t *testing.T) {
	w := newWorld(t)
	w.configure()
	routes := []string{`"198.51.100.0/24"`}
	for i := range 255 {
		routes = append(routes, fmt.Sprintf(`"10.%d.0.0/%d"`, i, 16+i%16))
	}
	w.laptop.set("routes", "["+strings.Join(routes, ",")+"]")
	w.laptop.set("kill_switch", "true")
	w.connect()
}

func TestInboundConnectionsKeepWorking(t *testing.T) {
	t.Parallel()
	for _, killSwitch := range []string{"false", "true"} {
		t.Run("kill_switch="+killSwitch, func(t *testing.T) {
			w := newWorld(t)
			w.addWitness()
			visitor := w.addLaptop("visitor") // Not on the laptop's own network.
			must(t, w.laptop.Sysctl("net/ipv4/conf/all/rp_filter", "1"))
			ssh, ephemeral := w.laptop.mirror(22), w.laptop.mirror(0)
			older, _, err := visitor.callMirror(laptop4, ssh)
			must(t, err)
			olderOnHighPort, _, err := visitor.callMirror(laptop6, ephemeral)
			must(t, err)
			listener, err := w.laptop.ListenTCP(netip.AddrPortFrom(laptop4, 2222))
			must(t, err)
			defer listener.Close()
			reader, err := visitor.Dial(t.Context(), "tcp", listener.Addr().String())
			must(t, err)
			defer reader.Close()
			speaksFirst, err := listener.Accept()
			must(t, err)
			defer speaksFirst.Close()
			outbound := w.laptop.isSeenAs(witness4, laptop4)

			w.configure()
			w.laptop.set("kill_switch", killSwitch)
			w.connect()

			must(t, passesByte(speaksFirst, reader))
			must(t, passesByte(older, older))
			must(t, passesByte(olderOnHighPort, olderOnHighPort))
			later := w.laptop.mirror(0)
			for _, address := range []netip.Addr{laptop4, laptop6} {
				_, _, err = visitor.callMirror(address, later)
				must(t, err)
				visitor.reaches(address)
			}
			if err := passesByte(outbound, outbound); !errors.Is(err, unix.ECONNRESET) {
				t.Errorf("an older outbound connection: %v; want a reset, so that it moves into the tunnel", err)
			}
		})
	}
}

func TestStrictReversePathFilter(t *testing.T) {
	w := newWorld(t)
	for _, m := range []*machine{w.laptop, w.relay} {
		must(t, m.Sysctl("net/ipv4/conf/all/rp_filter", "1"))
	}
	w.configure()
	w.connect()
	w.addWitness()
	w.laptop.isSeenAs(witness4, relay4)
}

func TestTheLANCannotReachTunnelAddresses(t *testing.T) {
	w := connectedWorld(t)
	laptopInner, _ := w.laptop.inner()
	relayInner, _ := w.relay.inner()
	must(t, w.router.Route(laptopInner.String()+"/32", laptop4.String()))
	must(t, w.server.Route(relayInner.String()+"/32", "198.51.100.1"))
	w.router.reaches(laptop4)
	w.router.cannotReach(laptopInner)
	w.server.cannotReach(relayInner)
	w.laptop.reaches(relayInner)
}

func TestDeletedSettingsComeBack(t *testing.T) {
	w := connectedWorld(t)
	w.addWitness()
	deleteRules := func(m *machine) {
		rules, err := m.Netlink.RuleList(netlink.FAMILY_ALL)
		must(t, err)
		for _, rule := range rules {
			if rule.Priority > 0 && rule.Priority < 32766 {
				must(t, m.Netlink.RuleDel(&rule))
			}
		}
	}
	deleteRoutes := func(m *machine) {
		routes, err := m.Netlink.RouteListFiltered(netlink.FAMILY_ALL, &netlink.Route{}, netlink.RT_FILTER_TABLE)
		must(t, err)
		for _, route := range routes {
			if route.Table < unix.RT_TABLE_DEFAULT {
				must(t, m.Netlink.RouteDel(&route))
			}
		}
	}
	flushRuleset := func(m *machine) { m.changeNftables((*nftables.Conn).FlushRuleset) }
	linkDown := func(m *machine) { must(t, m.SetUp(config.DefaultInterface, false)) }
	stopForwarding := func(m *machine) { must(t, m.Sysctl("net/ipv4/ip_forward", "0")) }
	emptyTable := func(m *machine) {
		m.changeNftables(func(c *nftables.Conn) {
			c.FlushTable(&nftables.Table{Family: nftables.TableFamilyINet, Name: "sprouttunnel-relay"})
		})
	}
	for m, harms := range map[*machine][]func(*machine){
		w.laptop: {deleteRules, deleteRoutes, flushRuleset, linkDown},
		w.relay:  {flushRuleset, emptyTable, stopForwarding, linkDown},
	} {
		before := slices.Sorted(slices.Values(m.state()))
		for i, harm := range harms {
			harm(m)
			eventually(t, fmt.Sprintf("%s recovers from harm %d", m.Name, i), func() bool {
				return slices.Equal(before, slices.Sorted(slices.Values(m.state())))
			})
			w.laptop.reaches(server4, server6)
		}
		m.logs("restored settings")
	}
	w.laptop.isSeenAs(witness4, relay4)
}

func TestMovingToAnotherNetworkIsNoticed(t *testing.T) {
	w := connectedWorld(t)
	w.server.mirror(mirrorPort)
	conn, _, err := w.laptop.callMirror(server4, mirrorPort)
	must(t, err)

	// A network that does not lead to the relay is no reason to forget the path.
	must(t, testbed.Veth(w.laptop.Port("wlan0", "192.168.50.2/24"), w.router.Port("lan2", "192.168.50.1/24")))
	for range 10 { // Round trips that outlast the watcher's pause.
		must(t, passesByte(conn, conn))
	}
	if log := w.laptop.daemon.Log(); strings.Contains(log, "the network changed") {
		t.Errorf("the path has not changed:\n%s", log)
	}

	must(t, w.laptop.Route("0.0.0.0/0", "192.168.50.1"))
	w.laptop.logs("the network changed")
	eventually(t, "the relay sees the new address", func() bool { return strings.HasPrefix(w.relay.peer().Endpoint, "192.168.50.2:") })
	must(t, passesByte(conn, conn))
}

func TestOverlappingSubnetIsNamed(t *testing.T) {
	w := newWorld(t)
	w.configure()
	subnet := w.laptop.config().Addresses[0].Masked()
	for _, hotspot := range []string{"192.168.0.0/16", "172.20.10.0/28", "192.0.0.0/24", "100.64.0.0/10", "10.42.0.0/24", "10.0.0.0/23"} {
		if subnet.Overlaps(netip.MustParsePrefix(hotspot)) {
			t.Errorf("the default subnet %s overlaps %s, which hotspots use", subnet, hotspot)
		}
	}
	w.connect()
	clash := netip.PrefixFrom(subnet.Addr().Next().Next().Next(), 29)
	must(t, w.laptop.AddAddress("eth0", clash.String()))
	message := fmt.Sprintf("%s overlaps %s on eth0", subnet, clash.Masked())
	w.laptop.logs(message)
	saysAll(t, w.laptop.doctorFinds(true), message, "fix: choose another subnet")
}

func TestClientWithoutInnerIPv6RefusesIt(t *testing.T) {
	w := newWorld(t)
	w.addWitness()
	w.configure()
	must(t, w.laptop.Sysctl("net/ipv6/conf/default/disable_ipv6", "1")) // Only new interfaces lose it.
	before := w.laptop.state()
	w.connect()
	w.laptop.isSeenAs(witness4, relay4)
	w.laptop.isRefusedBy(witness6)
	w.laptop.stop()
	w.laptop.isAsFound(before)
}

func TestAConnectedSocketStaysInsideThroughACrash(t *testing.T) {
	w := connectedWorld(t)
	w.addWitness()
	_, inner := w.laptop.inner()
	target := netip.AddrPortFrom(witness6, 9)
	watcher, err := w.router.ListenUDP(target)
	must(t, err)
	defer watcher.Close()
	sender, err := w.laptop.Dial(t.Context(), "udp", target.String())
	must(t, err)
	defer sender.Close()

	w.laptop.daemon.Kill()
	_, _ = sender.Write([]byte{1}) // The socket now caches a route outside the tunnel.
	w.laptop.start()
	eventually(t, "a datagram comes through the relay", func() bool {
		_, _ = sender.Write([]byte{1})
		_ = watcher.SetDeadline(time.Now().Add(100 * time.Millisecond))
		_, from, _ := watcher.ReadFromUDPAddrPort(make([]byte, 1))
		if from.Addr() == inner {
			t.Fatal("a datagram from the tunnel's address left outside it")
		}
		return from.Addr() == relay6
	})
}
