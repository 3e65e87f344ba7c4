package e2e

import (
	"fmt"
	"net/netip"
	"strings"
	"testing"

	"github.com/vishvananda/netlink"

	"sprouttunnel/internal/lab/testbed"
)

// addSpareLink gives the laptop a second link to the relay, wlan0, with a worse
// metric and those of the two families that are asked for.
func (w *world) addSpareLink(ipv4, ipv6 bool) {
	w.t.Helper()
	must(w.t, testbed.Veth(w.laptop.Port("wlan0"), w.relay.Port("wan1", "192.168.1.1/24", "2001:db8:11::1/64")))
	if ipv4 {
		must(w.t, w.laptop.AddAddress("wlan0", "192.168.1.2/24"))
		must(w.t, w.laptop.RouteWithMetric("0.0.0.0/0", "192.168.1.1", 2000))
	}
	if ipv6 {
		must(w.t, w.laptop.AddAddress("wlan0", "2001:db8:11::2/64"))
		must(w.t, w.laptop.RouteWithMetric("::/0", "2001:db8:11::1", 2000))
	}
}

// blackOut leaves the first link up, but takes away its upstream.
func (w *world) blackOut() {
	w.filter(testbed.Down, func(datagram) bool { return false })
	w.filter(testbed.Up, func(datagram) bool { return false })
}

// hasPaths waits for the status to list these paths, as "name state, ...".
func (m *machine) hasPaths(want string) {
	m.t.Helper()
	last := ""
	eventually(m.t, m.Name+" has the paths "+want, func() bool {
		var paths []string
		for _, p := range m.peer().Paths {
			paths = append(paths, p.Name+" "+p.State)
		}
		if got := strings.Join(paths, ", "); got != last {
			last = got
			m.t.Log(m.Name, "has", got)
		}
		return last == want
	})
}

func TestFailoverBetweenLinks(t *testing.T) {
	t.Parallel()
	for name, prepare := range map[string]func(*world){
		"with a strict filter and the kill switch": func(w *world) {
			w.addSpareLink(true, true)
			w.configure()
			w.laptop.set("kill_switch", "true")
			must(w.t, w.laptop.Sysctl("net/ipv4/conf/all/rp_filter", "1"))
		},
		"over IPv6": func(w *world) {
			w.addSpareLink(true, true)
			w.configureAt(endpoint(relay6))
		},
		"to another family and MTU": func(w *world) {
			w.addSpareLink(false, true)
			device, err := w.laptop.Netlink.LinkByName("wlan0")
			must(w.t, err)
			must(w.t, w.laptop.Netlink.LinkSetMTU(device, 1280))
			w.configure()
			w.laptop.set("endpoints", fmt.Sprintf("[%q, %q]", endpoint(relay4), endpoint(relay6)))
		},
	} {
		t.Run(name, func(t *testing.T) {
			w := newWorld(t)
			prepare(w)
			w.connect()
			w.laptop.hasPaths("eth0 active, wlan0 standby")
			down, up := w.transfer(w.route(server4), testbed.Down), w.transfer(w.route(server6), testbed.Up)
			w.advances(down, up)

			w.blackOut()
			w.laptop.hasPaths("eth0 silent, wlan0 active")
			w.relay.hasPaths("0 silent, 1 active")
			w.advances(down, up)
			down.Stop()
			up.Stop()
			saysAll(t, w.laptop.sprouttunnel("status"), "failover", "path wlan0", "active, round trip")

			w.unfilter()
			w.laptop.hasPaths("eth0 bonded, wlan0 active") // until a minute after the move
			w.carriesTCP(w.route(server4))
			if log := w.laptop.daemon.Log(); strings.Contains(log, "restored") || strings.Contains(log, "degraded") {
				t.Error("the client found fault with the host")
			}
		})
	}
}

// NetworkManager, whose check goes through the tunnel, may demote every link alike.
func TestFailoverDoesNotWaitForTheRoutes(t *testing.T) {
	w := newWorld(t)
	w.addSpareLink(true, false)
	w.configure()
	w.blackOut()
	w.connect()
	for gateway, metric := range map[string]int{"192.168.43.1": 0, "192.168.1.1": 2000} {
		must(t, w.laptop.RouteWithMetric("0.0.0.0/0", gateway, metric+20000))
		must(t, w.laptop.Netlink.RouteDel(&netlink.Route{Gw: netip.MustParseAddr(gateway).AsSlice(), Priority: metric}))
	}
	w.carriesTCP(w.route(server4))
	w.laptop.hasPaths("eth0 silent, wlan0 active")
}

func TestLinksComeAndGo(t *testing.T) {
	w := newWorld(t)
	w.configure()
	must(t, w.laptop.Sysctl("net/ipv4/conf/all/rp_filter", "1"))
	w.connect()
	download := w.transfer(w.route(server4), testbed.Down)
	w.laptop.hasPaths("eth0 active")

	w.addSpareLink(true, true)
	w.laptop.hasPaths("eth0 active, wlan0 standby")
	must(t, w.laptop.SetUp("eth0", false))
	w.laptop.hasPaths("wlan0 active")
	w.relay.hasPaths("1 active")
	w.advances(download)

	must(t, w.laptop.SetUp("eth0", true))
	must(t, w.laptop.Route("0.0.0.0/0", "192.168.43.1"))
	w.laptop.hasPaths("eth0 active, wlan0 standby")
	w.advances(download)
	if n := strings.Count(w.relay.daemon.Log(), "peer connected"); n != 1 {
		t.Errorf("the client connected %d times", n)
	}

	w.laptop.stop()
	rules, err := w.laptop.Netlink.RuleList(netlink.FAMILY_V4)
	must(t, err)
	routes, err := w.laptop.Netlink.RouteListFiltered(netlink.FAMILY_V4, new(netlink.Route), netlink.RT_FILTER_TABLE)
	must(t, err)
	for _, route := range routes {
		if route.Table > 255 {
			t.Errorf("it left the route %v", route)
		}
	}
	if len(rules) != 3 {
		t.Errorf("it left rules: %v", rules)
	}
}

func TestLinksThatAreNotUsed(t *testing.T) {
	t.Parallel()
	t.Run("off", func(t *testing.T) {
		w := newWorld(t)
		w.addSpareLink(true, true)
		w.configure()
		w.connect("--multipath", "off")
		w.carriesTCP(w.route(server4))
		w.laptop.hasPaths("eth0 active")
	})
	t.Run("excluded", func(t *testing.T) {
		w := newWorld(t)
		w.addSpareLink(true, true)
		w.configure()
		w.laptop.setExpert("exclude_interfaces", `["eth*"]`)
		must(t, w.laptop.Sysctl("net/ipv4/conf/all/rp_filter", "1"))
		used := w.count(testbed.Up, anyDatagram)
		w.connect()
		w.laptop.hasPaths("wlan0 active")
		must(t, w.laptop.SetUp("wlan0", false))
		eventually(t, "the status says why", func() bool { return strings.Contains(w.laptop.peer().Reason, "exclude_interfaces") })
		if w.laptop.cannotReach(server4); used.Load() > 0 {
			t.Errorf("%d datagrams took the excluded link", used.Load())
		}
	})
	t.Run("another VPN's", func(t *testing.T) {
		w := newWorld(t)
		w.configure()
		_, err := testbed.Emulate(w.laptop.Port("corp0", "10.8.0.2/24"), w.relay.Port("corp0", "10.8.0.1/24"), steady(10), steady(10))
		must(t, err)
		must(t, w.laptop.RouteWithMetric("0.0.0.0/0", "10.8.0.1", 50))
		w.connect()
		w.carriesTCP(w.route(server4))
		w.laptop.hasPaths("eth0 active")
	})
}

func TestWhatEachModeSendsOnTheSecondLink(t *testing.T) {
	t.Parallel()
	for mode, want := range map[string]struct {
		state          string
		call, transfer bool
	}{"failover": {"standby", false, false}, "calls": {"calls", true, false}, "bond": {"bonded", true, true}} {
		t.Run(mode, func(t *testing.T) {
			w := newWorld(t)
			w.addSpareLink(true, true)
			w.configure()
			w.laptop.set("multipath", fmt.Sprintf("%q", mode))
			w.connect()
			w.laptop.hasPaths("eth0 active, wlan0 " + want.state)
			w.relay.hasPaths("0 active, 1 " + want.state)
			// On a busy machine the first link can seem to stall, and then any mode uses the second for a moment.
			expect := func(what string, progress func() int64, span int64, threshold uint64, want bool) {
				t.Helper()
				onSecond := func() uint64 { return w.laptop.peer().Paths[1].Receive.Bytes }
				for range 3 {
					before, start := onSecond(), progress()
					eventually(t, what+" goes on", func() bool { return progress() >= start+span })
					got := onSecond() - before
					if t.Logf("the second link took %d bytes of %s", got, what); (got > threshold) == want {
						return
					}
				}
				t.Errorf("%s should use the second link: %t", what, want)
			}

			call := w.stream(testbed.Down, testbed.Voice)
			expect("the call", call.Received, 100, 10_000, want.call)
			call.Stop()

			// A transfer counts as real-time until it has shown its rate.
			download := w.transfer(w.route(server4), testbed.Down)
			eventually(t, "the download runs", func() bool { return download.Bytes() > 2e6 })
			expect("the download", download.Bytes, 2e6, 200_000, want.transfer)
		})
	}
}
