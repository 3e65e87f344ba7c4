package e2e

import (
	"net/netip"
	"strings"
	"testing"
	"time"

	"sprouttunnel/internal/lab/testbed"
)

func TestTheRelayIsFoundAndJudgedOverTheLinkThatWorks(t *testing.T) {
	w := newWorld(t)
	w.addResolvers()
	w.addSpareLink(true, false)
	w.relay.serveDNS(netip.MustParseAddr("192.168.1.1")).Set("relay.test", relay4)
	must(t, w.laptop.Sysctl("net/ipv4/conf/all/rp_filter", "1"))
	w.laptop.write(resolvConfPath, "nameserver 192.168.43.99\n") // Only the second link's gateway answers.
	w.configureAt("relay.test:51900")
	w.blackOut()
	w.connect()
	saysAll(t, w.laptop.doctorFinds(false), "wlan0 reaches the relay", "eth0 does not reach the relay")
}

func TestEachNextHopOfOneRouteIsALink(t *testing.T) {
	w := newWorld(t)
	w.addSpareLink(false, false)
	must(t, w.laptop.AddAddress("wlan0", "192.168.1.2/24"))
	w.laptop.administer("ip", strings.Fields("route replace default nexthop via 192.168.1.1 nexthop via 192.168.43.1")...)
	must(t, w.laptop.Forward())
	w.configure()
	w.connect()
	eventually(t, "both links have a path", func() bool { return len(w.laptop.peer().Paths) == 2 })
	must(t, w.router.Route(server4.String()+"/32", laptop4.String()))
	w.router.cannotReach(server4)
}

func TestASecondLinkPassesReversePathFilters(t *testing.T) {
	t.Parallel()
	t.Run("TCP to another address than UDP's", func(t *testing.T) {
		w := newWorld(t)
		w.addSpareLink(true, false)
		must(t, w.laptop.Sysctl("net/ipv4/conf/all/rp_filter", "1"))
		w.configureWithTCP("443")
		w.laptop.set("tcp_endpoints", `["198.51.100.1:443"]`)
		w.relay.administer("nft", `table inet f { chain i { type filter hook input priority 0; iifname wan0 drop; udp dport 51900 drop; }; }`)
		w.connect()
	})
	t.Run("ARP on a link with the first one's address", func(t *testing.T) {
		w := newWorld(t)
		must(t, testbed.Veth(w.laptop.Port("usb1", "192.168.43.2/24"), w.relay.Port("wan1", "192.168.43.1/24")))
		w.laptop.administer("ip", strings.Fields("route add default via 192.168.43.1 dev usb1 metric 2000")...)
		must(t, w.laptop.Sysctl("net/ipv4/conf/all/rp_filter", "1"))
		w.configure()
		before := w.laptop.state()
		w.blackOut()
		w.connect()
		w.relay.administer("ip", "neigh", "flush", "dev", "wan1")
		must(t, w.laptop.Ping(within(t, 10*time.Second), server4, 56)) // The laptop's own ARP would mend it later.
		w.laptop.stop()
		w.laptop.isAsFound(before)
	})
	t.Run("firewalld's for IPv6", func(t *testing.T) {
		w := newWorld(t)
		w.addSpareLink(false, true)
		w.laptop.administer("nft", `table inet f { chain p { type filter hook prerouting priority filter + 10;
			icmpv6 type { nd-router-advert, nd-neighbor-solicit } accept; meta nfproto ipv6 fib saddr . mark . iif oif missing drop; }; }`)
		w.configureAt(endpoint(relay6))
		w.blackOut()
		w.connect()
	})
}

func TestAPauseLeadsToThePortalOnADemotedLink(t *testing.T) {
	w := newWorld(t)
	w.addWitness()
	hotspot, _ := w.addResolvers()
	hotspot.Set("portal.test", hotspot4)
	w.addSpareLink(true, false)
	w.laptop.administer("ip", strings.Fields("route del default via 192.168.43.1")...)
	must(t, w.laptop.RouteWithMetric("0.0.0.0/0", hotspot4.String(), 20600))
	must(t, w.laptop.Sysctl("net/ipv4/conf/all/rp_filter", "1"))
	w.laptop.write(resolvConfPath, "nameserver 192.168.1.1\nnameserver 192.168.43.1\n")
	w.configure()
	w.laptop.set("kill_switch", "true")
	w.addPortal()
	w.connect()
	w.laptop.logs("a captive portal is in the way on eth0")
	saysAll(t, w.laptop.sprouttunnel("pause"), "will be cut")
	w.laptop.isSeenAs(witness4, laptop4)
	w.laptop.resolves("portal.test")
}
