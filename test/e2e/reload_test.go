package e2e

import (
	"net"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"

	"sprouttunnel/config"
	"sprouttunnel/internal/lab/testbed"
)

// reload has the daemon read its file again, and returns the line that it logs.
func (m *machine) reload() (line string) {
	m.t.Helper()
	before := len(m.daemon.Log())
	must(m.t, m.daemon.Signal(syscall.SIGHUP))
	eventually(m.t, m.Name+" logs the reload", func() bool {
		line = regexp.MustCompile(`(?m) reload(ed| failed).*\n`).FindString(m.daemon.Log()[before:])
		return line != ""
	})
	return line
}

func TestAReloadChangesTheHostAndLosesNoConnection(t *testing.T) {
	w := newWorld(t)
	w.addWitness()
	w.addResolvers()
	w.addSpareLink(true, true)
	tablet := w.addHost("tablet")
	must(t, testbed.Veth(w.laptop.Port("lan0", "192.168.8.1/24"), tablet.Port("eth0", "192.168.8.2/24")))
	must(t, tablet.Route("0.0.0.0/0", "192.168.8.1"))
	w.configure()
	before := w.laptop.state()
	w.connect()
	open := []net.Conn{w.laptop.isSeenAs(witness4, relay4), w.laptop.isSeenAs(witness6, relay6)}
	change := func(key, value string) {
		t.Helper()
		if !strings.Contains(w.laptop.read(config.DefaultPath), key+" =") {
			w.laptop.setExpert(key, value)
		}
		w.laptop.set(key, value)
		saysAll(t, w.laptop.reload(), "reloaded")
		for _, conn := range open {
			must(t, passesByte(conn, conn))
		}
	}

	change("kill_switch", "true")
	change("share", `"lan0"`)
	open = append(open, tablet.isSeenAs(witness4, relay4))
	change("routes", `["198.51.100.0/24"]`)
	w.laptop.isSeenAs(witness4, laptop4)
	w.laptop.reaches(server4)
	w.laptop.doctorFinds(false)
	change("dns", "[]")
	if got := w.laptop.read(resolvConfPath); got != hotspotResolvConf {
		t.Errorf("resolv.conf is %q", got)
	}
	change("dns", `["198.51.100.2"]`)
	saysAll(t, w.laptop.read(resolvConfPath), "nameserver 198.51.100.2")
	open = open[:2]
	change("share", `"absent0"`)
	w.laptop.hasSysctls(map[string]string{"net/ipv4/conf/lan0/forwarding": "0"})
	w.laptop.hasPaths("eth0 active, wlan0 standby")
	change("multipath", `"off"`)
	w.laptop.hasPaths("eth0 active")
	change("exclude_interfaces", `["eth0"]`)
	w.laptop.hasPaths("wlan0 active")
	change("routes", `["0.0.0.0/0", "::/0"]`)
	w.laptop.isSeenAs(witness4, relay4)
	change("kill_switch", "false")

	if log := w.laptop.daemon.Log(); strings.Contains(log, "restored") || strings.Contains(log, "degraded") {
		t.Error("the client found fault with the host")
	}
	w.laptop.stop()
	w.laptop.isAsFound(withoutTheFile(before, w.laptop.state()))
}

// withoutTheFile returns an earlier state with the configuration file of a later one.
func withoutTheFile(earlier, later []string) []string {
	isFile := func(fact string) bool { return strings.HasPrefix(fact, "file "+config.DefaultPath) }
	return append(slices.DeleteFunc(earlier, isFile), later[slices.IndexFunc(later, isFile)])
}

func TestAReloadThatTheHostRefusesChangesNothing(t *testing.T) {
	w := newWorld(t)
	w.addWitness()
	w.addResolvers()
	w.configure()
	w.connect()
	conn := w.laptop.isSeenAs(witness4, relay4)
	w.laptop.set("routes", `["198.51.100.0/24"]`)
	w.laptop.set("kill_switch", "true")
	w.laptop.set("dns", "[]")
	w.laptop.setExpert("share", `"eth0"`)
	w.laptop.setWritable("/proc/sys/net", false)
	before := w.laptop.state()

	saysAll(t, w.laptop.reload(), "nothing changed", "sharing", "read-only")
	w.laptop.isAsFound(before)
	must(t, passesByte(conn, conn))
	w.laptop.isSeenAs(witness4, relay4)
	if s := w.laptop.status(); s.KillSwitch || len(s.Degraded) > 0 {
		t.Errorf("the kill switch is %t, and the faults are %v", s.KillSwitch, s.Degraded)
	}
}

func TestAReloadMovesTCPToANewEndpoint(t *testing.T) {
	w := newWorld(t)
	w.configureWithTCP("443")
	w.blackOut()
	w.connect()
	w.laptop.set("tcp_endpoints", `["198.51.100.1:443"]`)
	saysAll(t, w.laptop.reload(), "reloaded")
	eventually(t, "TCP uses the new endpoint", func() bool { return w.laptop.peer().Endpoint == "198.51.100.1:443" })
	w.laptop.reaches(server4)
}
