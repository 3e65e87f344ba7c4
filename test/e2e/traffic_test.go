package e2e

import (
	"bytes"
	"encoding/json"
	"net/netip"
	"strings"
	"testing"

	"sprouttunnel/internal/congestion"
	"sprouttunnel/internal/lab/testbed"
	"sprouttunnel/internal/secure"
	"sprouttunnel/internal/status"
)

func TestBothFamiliesInsideAndOutside(t *testing.T) {
	t.Parallel()
	for name, outer := range map[string]netip.Addr{"over IPv4": relay4, "over IPv6": relay6} {
		t.Run(name, func(t *testing.T) {
			w := newWorld(t)
			w.configureAt(endpoint(outer))
			strays := w.count(testbed.Up, func(d datagram) bool { return d.to.Addr() != outer })
			w.connect()
			w.laptop.reaches(w.relay.inner())
			w.relay.reaches(w.laptop.inner())
			for _, server := range []netip.Addr{server4, server6} {
				must(t, w.laptop.Ping(within(t, waitTimeout), server, 4000)) // in fragments
				w.carriesTCP(w.route(server))
			}
			if n := strays.Load(); n > 0 {
				t.Errorf("%d datagrams went elsewhere than %s", n, outer)
			}
		})
	}
}

func TestNothingCrossesInTheClear(t *testing.T) {
	w := connectedWorld(t)
	secret := []byte("the words of a private message")
	exposed := w.count(testbed.Up, func(d datagram) bool { return bytes.Contains(d.payload, secret) })
	listener, err := w.server.ListenUDP(netip.AddrPortFrom(server4, 0))
	must(t, err)
	defer listener.Close()
	conn, err := w.laptop.Dial(t.Context(), "udp", listener.LocalAddr().String())
	must(t, err)
	defer conn.Close()
	arrived := listen(listener)
	eventually(t, "the message arrives", func() bool {
		_, err := conn.Write(secret)
		must(t, err)
		return arrived.Load() >= int64(len(secret))
	})
	if exposed.Load() > 0 {
		t.Error("the message can be read on the link")
	}
}

func TestOnlyTheGivenRoutesUseTheTunnel(t *testing.T) {
	w := newWorld(t)
	w.configure()
	w.laptop.set("routes", `["198.51.100.0/24"]`)
	w.connect()
	for address, want := range map[netip.Addr]string{server4: "sprout0", server6: "eth0", relay4: "eth0"} {
		routes, err := w.laptop.Netlink.RouteGet(address.AsSlice())
		must(t, err)
		device, err := w.laptop.Netlink.LinkByIndex(routes[0].LinkIndex)
		must(t, err)
		if got := device.Attrs().Name; got != want {
			t.Errorf("%s is routed by %s, want %s", address, got, want)
		}
	}
}

func TestTwoClients(t *testing.T) {
	w := newWorld(t)
	second := w.addLaptop("second")
	w.configure()
	w.addPeer(second)
	w.connect()
	second.start("--controller", "sprout-ewma")
	second.reaches(server4, server6)
	w.advances(
		w.transfer(w.route(server4), testbed.Down),
		w.transfer(testbed.Route{Client: second.Host, Server: w.server.Host, Address: server6}, testbed.Up))

	want := map[string]string{"laptop": congestion.Default, "second": "sprout-ewma"}
	var snapshot status.Snapshot
	must(t, json.Unmarshal([]byte(w.relay.sprouttunnel("status", "--json")), &snapshot))
	for _, peer := range snapshot.Peers {
		if peer.Controller == want[peer.Name] {
			delete(want, peer.Name)
		}
	}
	if len(want) > 0 {
		t.Errorf("the relay does not run each client's own controller: it lacks %v", want)
	}
}

func TestEveryControllerCarriesTraffic(t *testing.T) {
	t.Parallel()
	for _, name := range congestion.Names(false) {
		t.Run(name, func(t *testing.T) {
			w := newWorld(t)
			w.configure()
			w.connect("--controller", name)
			w.carriesTCP(w.route(server4))
			if got := w.relay.peer().Controller; got != name {
				t.Errorf("the relay runs %s", got)
			}
		})
	}
}

func TestRekeyUnderLoadLosesNothing(t *testing.T) {
	w := newWorld(t)
	w.configure()
	w.laptop.setExpert("rekey", `"300ms"`)
	w.connect()
	rekeys := w.count(testbed.Down, func(d datagram) bool { return d.is(secure.TypeResponse) })
	down, up := w.call(testbed.Down), w.call(testbed.Up)
	download := w.transfer(w.route(server4), testbed.Down)
	eventually(t, "eight rekeys", func() bool { return rekeys.Load() >= 8 })
	w.advances(download)
	w.lostNothing(down, up)
	if n := strings.Count(w.laptop.daemon.Log(), "connected"); n != 1 {
		t.Errorf("the client connected %d times", n)
	}
}

func TestECNMarksARealTCPFlow(t *testing.T) {
	t.Parallel()
	for name, server := range map[string]netip.Addr{"IPv4": server4, "IPv6": server6} {
		t.Run(name, func(t *testing.T) {
			w := newWorld(t)
			must(t, w.laptop.Sysctl("net/ipv4/tcp_ecn", "1"))
			must(t, w.server.Sysctl("net/ipv4/tcp_ecn", "1"))
			w.configure()
			w.connect()
			for _, d := range []testbed.Direction{testbed.Down, testbed.Up} {
				transfer := w.transfer(w.route(server), d)
				// The emulated link marks nothing, so a mark is the tunnel's.
				eventually(t, "the sender hears of a mark", func() bool {
					info, err := transfer.SenderInfo()
					must(t, err)
					return info.Delivered_ce > 0
				})
				w.advances(transfer)
				transfer.Stop()
			}
		})
	}
}
