package e2e

import (
	"net"
	"net/netip"
	"strings"
	"testing"

	"sprouttunnel/internal/lab/testbed"
)

func (m *machine) goesDirect(direct bool) {
	m.t.Helper()
	eventually(m.t, "traffic changes its way", func() bool { return m.status().Direct == direct })
}

// addTablet shares the laptop's tunnel with another host. Call it after configure.
func (w *world) addTablet() *machine {
	w.t.Helper()
	tablet := w.addHost("tablet")
	must(w.t, testbed.Veth(w.laptop.Port("lan0", "192.168.8.1/24"), tablet.Port("eth0", "192.168.8.2/24")))
	must(w.t, tablet.Route("0.0.0.0/0", "192.168.8.1"))
	w.laptop.setExpert("share", `"lan0"`)
	return tablet
}

func allPassBytes(t *testing.T, conns ...net.Conn) {
	t.Helper()
	for _, conn := range conns {
		if err := passesByte(conn, conn); err != nil {
			t.Fatalf("the connection from %v: %v", conn.LocalAddr(), err)
		}
	}
}

func TestTrafficGoesDirectWhileTheRelayIsDown(t *testing.T) {
	w := newWorld(t)
	w.addWitness()
	hotspot, upstream := w.addResolvers()
	hotspot.Set("outside.test", hotspot4)
	upstream.Set("inside.test", server4)
	w.configure()
	tablet := w.addTablet()
	must(t, w.laptop.Sysctl("net/ipv4/conf/all/rp_filter", "1"))
	w.connect()
	saysAll(t, w.laptop.doctorFinds(false), `on_relay_down = "direct"`)
	w.laptop.set("on_relay_down", `"direct"`)
	w.laptop.reload()
	open := []net.Conn{w.laptop.isSeenAs(witness4, relay4), tablet.isSeenAs(witness4, relay4)}

	w.relay.daemon.Kill()
	w.laptop.cannotReach(witness4)
	w.laptop.goesDirect(true)
	open = append(open, w.laptop.isSeenAs(witness4, laptop4), w.laptop.isSeenAs(witness6, laptop6), tablet.isSeenAs(witness4, laptop4))
	w.laptop.resolves("outside.test")
	for _, m := range []*machine{w.laptop, tablet} {
		if !m.askDNS("udp", netip.AddrPortFrom(w.laptop.config().Client.DNS[0], 53), "outside.test") {
			t.Errorf("a program on %s that still asks the relay's resolver gets no answer", m.Name)
		}
	}
	saysAll(t, w.laptop.sprouttunnel("status"), "directly")
	saysAll(t, w.laptop.sprouttunnel("status", "--line"), "direct")

	w.relay.start()
	w.laptop.goesDirect(false)
	w.laptop.isSeenAs(witness4, relay4)
	w.laptop.isSeenAs(witness6, relay6)
	tablet.isSeenAs(witness4, relay4)
	w.laptop.resolves("inside.test")
	allPassBytes(t, open...)
	eventually(t, "the history tells of it", func() bool {
		text := w.laptop.sprouttunnel("history")
		return strings.Contains(text, "went out directly") && strings.Contains(text, "through the tunnel again")
	})

	w.laptop.set("on_relay_down", `"wait"`)
	w.laptop.set("kill_switch", "true")
	w.laptop.reload()
	if passesByte(open[2], open[2]) == nil {
		t.Error("a direct connection outlasts the start of a kill switch")
	}
	if log := w.laptop.daemon.Log(); strings.Contains(log, "restored") || strings.Contains(log, "degraded") {
		t.Error("the client found fault with the host")
	}
}

func TestAStartWithoutTheRelayGoesDirect(t *testing.T) {
	w := newWorld(t)
	w.addWitness()
	w.addResolvers()
	w.configure()
	w.laptop.set("on_relay_down", `"direct"`)
	before := w.laptop.state()
	w.laptop.start()
	w.laptop.goesDirect(true)
	w.laptop.isSeenAs(witness4, laptop4)
	w.laptop.daemon.Kill()
	w.laptop.sprouttunnel("unblock")
	w.laptop.isAsFound(before)
}

func TestExcludedRoutesStayOutside(t *testing.T) {
	withAndWithoutKillSwitch(t, func(t *testing.T, w *world, _ bool) {
		w.addWitness()
		w.addResolvers()
		tablet := w.addTablet()
		must(t, w.laptop.Sysctl("net/ipv4/conf/all/rp_filter", "1"))
		w.connect()
		older := []net.Conn{w.laptop.isSeenAs(witness4, relay4), w.laptop.isSeenAs(witness6, relay6), tablet.isSeenAs(witness4, relay4)}
		w.laptop.set("exclude_routes", `["`+witness4.String()+`", "`+witness6.String()+`", "11.0.0.0/8"]`)
		w.laptop.reload()
		w.laptop.isSeenAs(witness4, laptop4)
		w.laptop.isSeenAs(witness6, laptop6)
		tablet.isSeenAs(witness4, laptop4)
		w.laptop.reaches(server4, server6)
		allPassBytes(t, older...)
		if report := w.laptop.doctorFinds(false); strings.Contains(report, "is routed by") {
			t.Errorf("doctor takes an exclusion for a leak:\n%s", report)
		}
		w.laptop.set("exclude_routes", "[]")
		w.laptop.reload()
		w.laptop.isSeenAs(witness4, relay4)
	})
}
