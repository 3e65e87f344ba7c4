package hostplan

import (
	"net/netip"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"sprouttunnel/internal/netmon"
	"sprouttunnel/internal/nft"
)

const (
	phone = "usb0 192.168.42.2/24 192.168.42.1"
	wifi  = "wlan0 10.5.0.2/24 10.5.0.1 2001:db8:5::2/64 fe80::1"
)

func expectWay(t *testing.T, h plannedHost, p packet, want string) {
	t.Helper()
	if got := h.way(p); got != want {
		t.Errorf("%+v leaves by %q, want %q", p, got, want)
	}
}

func TestEveryPartOfThePlanKnowsEveryLink(t *testing.T) {
	severalNextHops := newHost(phone, "usb1 172.20.10.2/28 172.20.10.1")
	for i := range severalNextHops.Routes {
		severalNextHops.Routes[i].Metric = 0
	}
	for name, c := range map[string]struct {
		host *netmon.Picture
		// relay is in a family that every link has.
		relay netip.Addr
		links string
	}{
		"no link":           {newHost(), relay4, ""},
		"only a LAN":        {newHost("eth0 192.168.1.2/24"), relay4, ""},
		"one":               {newHost(phone), relay4, "usb0"},
		"four":              {newHost(phone, wifi, "eth0 192.168.1.2/24 192.168.1.1", "usb1 172.20.10.2/28 172.20.10.1"), relay4, "usb0 wlan0 eth0 usb1"},
		"the same address":  {newHost(phone, "usb1 192.168.42.2/24 192.168.42.1"), relay4, "usb0 usb1"},
		"no gateway":        {newHost(wifi, "wwan0 100.70.1.2/32 direct"), relay4, "wlan0 wwan0"},
		"several next hops": {severalNextHops, relay4, "usb0 usb1"},
		"IPv6 only":         {newHost("usb0 2001:db8:42::2/64 fe80::1", "wlan0 2001:db8:5::2/64 fe80::1"), ip("2001:db8:1::2"), "usb0 wlan0"},
		"beside containers": {newHost(phone, "docker0:bridge 172.17.0.1/16", wifi), relay4, "usb0 wlan0"},
	} {
		t.Run(name, func(t *testing.T) {
			state, links := State{Relay: []netip.Addr{c.relay}, Endpoint: c.relay}, strings.Fields(c.links)
			h := plannedHost{fullTunnel().Plan(c.host, state), c.host}
			if !reflect.DeepEqual(h.Plan, fullTunnel().Plan(c.host, state)) {
				t.Error("the same inputs give another plan")
			}
			expectWay(t, h, packet{to: web4}, "sprout0")
			expectWay(t, h, packet{to: web6, forwarded: true}, "sprout0")
			expectWay(t, h, packet{to: c.relay, mark: outsideMark}, append(links, "")[0])
			if !hasRule(h.Table, KillSwitchChain, nft.To(prefix("0.0.0.0/0")), nft.Jump(string(Leak))) {
				t.Error("the kill switch is open")
			}
			for _, i := range c.host.Interfaces {
				for _, chain := range []string{"masquerade", "redirect-forwarded-dns"} {
					if barred := hasRule(h.Table, chain, nft.InOn(i.Name), nft.Accept()); barred != slices.Contains(links, i.Name) {
						t.Errorf("%s keeps the neighbours on %s from the tunnel: %t", chain, i.Name, barred)
					}
				}
			}
			if len(links) < 2 {
				if len(h.LinkRoutes) > 0 {
					t.Errorf("needless routes: %v", h.LinkRoutes)
				}
				return
			}
			for n, link := range links {
				mark := firstLinkMark + uint32(n)
				if !hasRule(h.Table, "mark-links", nft.InOn(link), nft.SameFamily(c.relay), nft.IsReply(), nft.Marked(outsideMark), nft.SetMark(mark)) {
					t.Errorf("replies on %s get no mark", link)
				}
				expectWay(t, h, packet{to: c.relay, mark: mark}, link) // As a reverse-path filter asks.

				state.Pause = Pause{Until: time.Unix(1, 0), Link: link}
				paused := plannedHost{fullTunnel().Plan(c.host, state), c.host}
				expectWay(t, paused, packet{to: c.relay}, link)
				if gateway := c.host.Gateways(link); len(gateway) > 0 && gateway[0].Is4() {
					expectWay(t, paused, packet{to: gateway[0]}, link)
				}
			}
		})
	}
}

func TestARPIsMarkedWhereTheRoutesMaySeekTheRouterElsewhere(t *testing.T) {
	for second, want := range map[string]bool{
		wifi: false, "usb1 192.168.42.2/24 192.168.42.1": true, "usb1 192.168.42.9/24 192.168.42.1": true, "wwan0 100.70.1.2/32 direct": true,
	} {
		if got := hasRule(fullTunnel().Plan(newHost(phone, second), State{}).ARPTable, "mark-links", nft.InOn(strings.Fields(second)[0])); got != want {
			t.Errorf("ARP on %s is marked: %t", second, got)
		}
	}
	home := fullTunnel()
	home.Routes = []netip.Prefix{prefix("192.168.42.0/24")}
	if !hasRule(home.Plan(newHost(phone), State{}).ARPTable, "mark-links", nft.InOn("usb0"), nft.SetMark(outsideMark)) {
		t.Error("ARP is not marked on a link whose own network is in routes")
	}
}

func TestAPauseLetsOnlyNewConnectionsOut(t *testing.T) {
	host, client := newHost(wifi, phone, "br0:bridge 192.168.8.1/24"), fullTunnel()
	client.Share = "br0"
	for link, want := range map[string][2]string{"": {"wlan0", "wlan0"}, "gone0": {"wlan0", "wlan0"}, "usb0": {"usb0", ""}} {
		h := plannedHost{client.Plan(host, State{Pause: Pause{Until: time.Unix(1, 0), Link: link}}), host}
		for i, to := range []netip.Addr{web4, web6} {
			expectWay(t, h, packet{to: to}, want[i])
			expectWay(t, h, packet{to: to, forwarded: true, mark: pauseMark}, want[i])
			expectWay(t, h, packet{to: to, from: client.Addresses[i].Addr()}, "sprout0")
			expectWay(t, h, packet{to: to, forwarded: true}, "sprout0")
		}
		expectWay(t, h, packet{to: relay4, mark: outsideMark}, "wlan0")
		expectWay(t, h, packet{to: ip("192.168.8.2")}, "br0")
		if len(h.DNS.Servers) > 0 || !h.PauseUntil.Equal(time.Unix(1, 0)) || !hasRule(h.PauseTable, "output", nft.Jump(KillSwitchChain)) {
			t.Errorf("with link %q, DNS is %v, and the kernel ends the pause at %v", link, h.DNS, h.PauseUntil)
		}
		if !slices.Equal(h.Forwarding, []string{"wlan0", "usb0", "br0", "sprout0"}) {
			t.Errorf("with link %q, %v forward", link, h.Forwarding)
		}
	}
}

func TestAnotherVPNRunsInsideWhicheverCameFirst(t *testing.T) {
	const theirMark = 51820
	for _, priority := range []int{FirstPriority - 100, 32765} {
		host := newHost(phone, "wg0:wireguard 10.9.0.2/24")
		host.Captures = []netmon.Capture{{Interface: "wg0", Family: unix.AF_INET, Priority: priority, Table: 51820, Mark: theirMark}}
		h := plannedHost{fullTunnel().Plan(host, State{Endpoint: relay4}), host}
		expectWay(t, h, packet{to: web4}, "wg0")
		expectWay(t, h, packet{to: web4, mark: theirMark}, "sprout0")
		expectWay(t, h, packet{to: ip("198.19.64.1")}, "sprout0")
		expectWay(t, h, packet{to: relay4, mark: outsideMark}, "usb0")
		if !hasRule(h.Table, KillSwitchChain, nft.OutOn("wg0"), nft.Accept()) {
			t.Error("the kill switch blocks the other VPN")
		}
	}
}

func TestASharedBridgeDivertsTheFramesOfEachPort(t *testing.T) {
	host, client := newHost("br0:bridge 192.168.42.2/24 192.168.42.1", "usb0", "eth0", "eth1"), fullTunnel()
	host.Interfaces[1].Master, host.Interfaces[2].Master = 2, 2
	if p := client.Plan(host, State{}); len(p.BridgeTable)+len(p.Forwarding) > 0 {
		t.Errorf("unasked, %v forward", p.Forwarding)
	}
	client.Share = "br0"
	p := client.Plan(host, State{})
	for port, want := range map[string]bool{"usb0": true, "eth0": true, "eth1": false} {
		if got := hasRule(p.BridgeTable, "arriving", nft.InOn(port)); got != want {
			t.Errorf("frames from %s are diverted: %t", port, got)
		}
	}
	if hasRule(p.Table, "masquerade", nft.InOn("br0"), nft.Accept()) || !slices.Equal(p.Forwarding, []string{"br0", "sprout0"}) {
		t.Errorf("the bridge's devices cannot use the tunnel; %v forward", p.Forwarding)
	}
}

func TestARemovedRouteKeepsOnlyItsOpenConnections(t *testing.T) {
	host, client := newHost(phone), fullTunnel()
	former := client.Routes
	client.Routes = []netip.Prefix{prefix("10.0.0.0/8")}
	for _, pause := range []Pause{{}, {Until: time.Unix(1, 0)}} {
		h := plannedHost{client.Plan(host, State{FormerRoutes: former, Pause: pause}), host}
		expectWay(t, h, packet{to: web4}, "usb0")
		expectWay(t, h, packet{to: web4, from: client.Addresses[0].Addr()}, "sprout0")
		expectWay(t, h, packet{to: web4, forwarded: true}, "usb0")
		expectWay(t, h, packet{to: web4, forwarded: true, mark: insideMark}, "sprout0")
	}
}

func TestOnlyDNSFallbackGivesDNSBackWhileTheRelayIsSilent(t *testing.T) {
	for _, fallback := range []bool{false, true} {
		for _, s := range []State{{}, {RelaySilent: true}, {Stopped: true}} {
			client := fullTunnel()
			client.DNSFallback = fallback
			p := client.Plan(newHost(phone), s)
			want := !fallback || !s.RelaySilent && !s.Stopped
			if blocked := hasRule(p.Table, KillSwitchChain, queries()[0]); blocked != want || (len(p.DNS.Servers) > 0) != want {
				t.Errorf("with fallback %t and %+v, the servers are %v, and others are blocked: %t", fallback, s, p.DNS.Servers, blocked)
			}
		}
	}
}
