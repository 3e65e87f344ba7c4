package e2e

import (
	"errors"
	"os"
	"strings"
	"testing"
)

const resolvedUpstreams = "/run/systemd/resolve/resolv.conf"

func (m *machine) usesDNSMode(mode string) {
	m.t.Helper()
	eventually(m.t, "the DNS mode is "+mode, func() bool { return m.status().DNS == mode })
}

func TestResolvedSettingsComeBack(t *testing.T) {
	w := newWorld(t)
	w.laptop.write(resolvConfPath, "nameserver 127.0.0.53\n")
	w.laptop.write(resolvedUpstreams, hotspotResolvConf)
	bus := w.laptop.startBus()
	w.configure()
	w.connect()
	for name, harm := range map[string]func(){
		"a revert":       func() { bus.servers, bus.domains = nil, nil },
		"a lost domain":  func() { bus.domains = nil },
		"another server": func() { bus.servers[0].Address = hotspot4.AsSlice() },
	} {
		before := strings.Count(bus.calls(), "FlushCaches")
		bus.locked(harm)
		w.laptop.replaceFile(resolvedUpstreams, hotspotResolvConf)
		eventually(t, "the settings are back after "+name, func() bool { return strings.Count(bus.calls(), "FlushCaches") > before })
	}
	w.laptop.logs("restored settings")
}

func TestResolvedThatStartsAfterTheClientIsUsed(t *testing.T) {
	w := newWorld(t)
	must(t, w.laptop.Do(func() error {
		return errors.Join(os.Remove(resolvConfPath), os.Symlink("../run/systemd/resolve/stub-resolv.conf", resolvConfPath))
	}))
	w.laptop.env = []string{busEnv}
	w.configure()
	w.connect()
	saysAll(t, w.laptop.sprouttunnel("status"), "degraded", "mode resolved fails")

	w.laptop.write("/run/systemd/resolve/stub-resolv.conf", "nameserver 127.0.0.53\n")
	w.laptop.startBus()
	w.laptop.usesDNSMode("resolved")
	w.laptop.recovers()
}

func TestAnUnwritableResolvConfIsReportedAndTakenLater(t *testing.T) {
	w := newWorld(t)
	_, upstream := w.addResolvers()
	upstream.Set("example.test", server4)
	w.laptop.write(resolvConfPath, "nameserver fe80::1%eth0\n")
	w.configure()
	w.laptop.setWritable(resolvConfPath, false)
	w.connect()
	saysAll(t, w.laptop.doctorFinds(true), "link-local resolver", "read-only file system")

	w.laptop.setWritable(resolvConfPath, true)
	w.laptop.usesDNSMode("file")
	w.laptop.resolves("example.test")
	if log := w.laptop.daemon.Log(); strings.Contains(log, "restored settings") {
		t.Errorf("nothing was restored:\n%s", log)
	}
}

func TestTheKillSwitchPausesNetworkManagersCheck(t *testing.T) {
	w := newWorld(t)
	bus := w.laptop.startBus()
	checks := func(want bool, when string) {
		t.Helper()
		if got := bus.checksConnectivity(); got != want {
			t.Errorf("%s, the check being on is %t", when, got)
		}
	}
	w.configure()
	w.connect()
	checks(true, "without the kill switch")
	w.laptop.stop()

	w.laptop.set("kill_switch", "true")
	w.laptop.start()
	checks(false, "with the kill switch")
	w.laptop.daemon.Kill()
	w.laptop.start()
	w.laptop.stop()
	checks(true, "after a crash, a start and a stop")

	bus.locked(func() { bus.connectivityCheck = false })
	w.laptop.start()
	w.laptop.stop()
	checks(false, "where the user had turned it off")
}

func TestTheUnitPrecedesEveryLinkAndSurvivesARenamedResolvConf(t *testing.T) {
	unit, err := os.ReadFile(repository + "/deploy/systemd/sprouttunnel.service")
	must(t, err)
	saysAll(t, string(unit), "\nWants=network-pre.target\n", "\nBefore=network-pre.target ", "\nReadWritePaths=/proc/sys/net /etc /run\n")
}
