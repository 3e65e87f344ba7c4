package e2e

import (
	"net/netip"
	"slices"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/vishvananda/netlink"
)

// translateUDP stands in for NAT64: the router passes datagrams between one
// IPv6 address and the relay's IPv4 port.
func (w *world) translateUDP(at netip.Addr) {
	w.t.Helper()
	must(w.t, w.router.AddAddress("lo", at.String()+"/128"))
	inside, err := w.router.ListenUDP(netip.MustParseAddrPort(endpoint(at)))
	must(w.t, err)
	outside, err := w.router.Dial(w.t.Context(), "udp", endpoint(relay4))
	must(w.t, err)
	w.t.Cleanup(func() { _, _ = inside.Close(), outside.Close() })
	var client atomic.Pointer[netip.AddrPort]
	go func() {
		for buf := make([]byte, 2000); w.t.Context().Err() == nil; {
			if n, from, err := inside.ReadFromUDPAddrPort(buf); err == nil {
				client.Store(&from)
				_, _ = outside.Write(buf[:n])
			}
		}
	}()
	go func() {
		for buf := make([]byte, 2000); w.t.Context().Err() == nil; {
			if n, err := outside.Read(buf); err == nil {
				_, _ = inside.WriteToUDPAddrPort(buf[:n], *client.Load())
			}
		}
	}()
}

func TestIPv6OnlyHotspotReachesAnIPv4Relay(t *testing.T) {
	t.Parallel()
	for _, host := range []string{relay4.String(), "relay.test"} {
		t.Run(host, func(t *testing.T) {
			w := newWorld(t)
			must(t, w.laptop.RemoveAddress("eth0", "192.168.43.2/24"))
			w.laptop.write(resolvConfPath, "nameserver "+hotspot6.String()+"\n")
			hotspot := w.router.serveDNS(hotspot6)
			hotspot.Set("relay.test", relay4)
			hotspot.Set("ipv4only.arpa", netip.MustParseAddr("2001:db8:64::192.0.0.170"))
			translated := netip.MustParseAddr("2001:db8:64::192.0.2.1")
			w.translateUDP(translated)
			w.configureAt(host + ":51900")
			w.connect()
			if got := w.laptop.peer().Endpoint; got != endpoint(translated) {
				t.Errorf("connected to %s, want %s", got, endpoint(translated))
			}
		})
	}
}

func TestRelayIsLookedUpOutsideTheTunnelOnEachNetwork(t *testing.T) {
	w := newWorld(t)
	w.addWitness()
	// These resolvers are beyond the LAN, where our own routes and the kill switch apply.
	first, second := w.router.serveDNS(witness4), w.router.serveDNS(witness6)
	first.Set("relay.test", relay4)
	second.Set("relay.test", relay6)
	w.laptop.write(resolvConfPath, "nameserver "+witness4.String()+"\n")
	must(t, w.laptop.Sysctl("net/ipv4/conf/all/rp_filter", "1"))
	w.configureAt("relay.test:51900")
	w.laptop.set("kill_switch", "true")
	w.connect()
	if askers := slices.Compact(first.Askers("relay.test")); !slices.Equal(askers, []netip.Addr{laptop4}) {
		t.Errorf("the lookup came from %v, want %s", askers, laptop4)
	}

	w.laptop.replaceFile(resolvConfPath, "nameserver "+witness6.String()+"\n")
	must(t, w.laptop.RemoveAddress("eth0", "192.168.43.2/24"))
	eventually(t, "the client moves to IPv6", func() bool { return w.laptop.peer().Endpoint == endpoint(relay6) })
	w.laptop.reaches(server4)
}

func TestStartWithoutNetworkOrDNS(t *testing.T) {
	w := newWorld(t)
	hotspot, _ := w.addResolvers()
	hotspot.Set("relay.test", relay4)
	w.configureAt("relay.test:51900")
	w.relay.start()
	must(t, w.laptop.RemoveAddress("eth0", "192.168.43.2/24", "2001:db8:43::2/64"))
	w.laptop.dropDefaultRoute(netlink.FAMILY_V6)
	w.laptop.write(resolvConfPath, "")
	w.laptop.start()
	w.laptop.logs("cannot find the relay's address")

	// Nothing tells the host of a resolver, so the gateway is asked.
	must(t, w.laptop.AddAddress("eth0", "192.168.43.2/24"))
	must(t, w.laptop.Route("0.0.0.0/0", hotspot4.String()))
	w.laptop.reaches(server4)
	eventually(t, "the address is saved", func() bool {
		saved, _ := w.laptop.ReadFile("/var/lib/sprouttunnel/last-relay.json")
		return strings.Contains(string(saved), endpoint(relay4))
	})

	w.laptop.stop()
	hotspot.Set("relay.test")
	w.laptop.start()
	w.laptop.reaches(server4)
}
