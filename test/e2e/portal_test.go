package e2e

import (
	"errors"
	"net/http"
	"net/netip"
	"os"
	"strings"
	"syscall"
	"testing"

	"sprouttunnel/internal/lab/testbed"
	"sprouttunnel/internal/portal"
)

const signInPage = "http://portal.test/in?room=1"

// addPortal cuts the first link off, and has the router answer for the web. unfilter signs in.
func (w *world) addPortal() {
	w.t.Helper()
	must(w.t, w.router.AddAddress("lo", portal.Probes[0].String()+"/32"))
	w.addSignInServer()
}

// addSignInServer is addPortal, but the router answers only at its own addresses.
func (w *world) addSignInServer() {
	w.t.Helper()
	w.blackOut()
	listener, err := w.router.ListenTCP(netip.AddrPortFrom(netip.IPv4Unspecified(), 80))
	must(w.t, err)
	server := &http.Server{Handler: http.RedirectHandler(signInPage, http.StatusFound)}
	go func() { _ = server.Serve(listener) }()
	w.t.Cleanup(func() { _ = server.Close() })
}

func (m *machine) pauseEnds() {
	m.t.Helper()
	eventually(m.t, "the pause ends", func() bool { return m.status().PausedSeconds == 0 })
}

func TestSigningInToAPortal(t *testing.T) {
	w := newWorld(t)
	w.addWitness()
	hotspot, _ := w.addResolvers()
	hotspot.Set("portal.test", hotspot4)
	w.configure()
	w.laptop.set("kill_switch", "true")
	w.addPortal()
	w.relay.start()
	w.laptop.start()
	w.laptop.logs("a captive portal is in the way on eth0; the network gives the sign-in address " + signInPage)
	saysAll(t, w.laptop.sprouttunnel("status"), "captive portal", signInPage, "sprouttunnel pause")
	if report := w.laptop.doctorFinds(true); !strings.Contains(report, signInPage) || strings.Contains(report, "compare keys") {
		t.Errorf("doctor does not blame the portal alone:\n%s", report)
	}

	saysAll(t, w.laptop.sprouttunnel("pause"), "directly", "kill switch", "5m")
	saysAll(t, w.laptop.sprouttunnel("status"), "paused", "directly")
	w.laptop.resolves("portal.test")
	w.laptop.isSeenAs(witness4, laptop4)
	w.laptop.isSeenAs(witness6, laptop6)

	w.unfilter()
	w.laptop.pauseEnds()
	w.laptop.isSeenAs(witness4, relay4)
	w.laptop.isSeenAs(witness6, relay6)
	if portals := w.laptop.status().Portals; len(portals) > 0 || w.laptop.read(resolvConfPath) == hotspotResolvConf {
		t.Errorf("after the sign-in, the portals are %v and resolv.conf is %q", portals, w.laptop.read(resolvConfPath))
	}
	if log := w.laptop.daemon.Log(); strings.Contains(log, "restored") || strings.Contains(log, "degraded") {
		t.Error("the client found fault with the host")
	}
}

func TestAPortalThatOnlyHijacksDNS(t *testing.T) {
	w := newWorld(t)
	hotspot, _ := w.addResolvers()
	w.configure()
	w.laptop.set("kill_switch", "true")
	w.addSignInServer()
	if report := w.laptop.doctorFinds(true); strings.Contains(report, "captive portal") {
		t.Errorf("doctor blames a portal where DNS is honest:\n%s", report)
	}
	hotspot.SetOthers(hotspot4)
	w.laptop.start()
	w.laptop.logs("a captive portal is in the way on eth0; the network gives the sign-in address " + signInPage)
	saysAll(t, w.laptop.doctorFinds(true), "captive portal", signInPage)
}

func TestOnlyRootCanPause(t *testing.T) {
	setpriv := installed(t, "setpriv")
	w := connectedWorld(t)
	asNobody := func(args ...string) error {
		_, err := w.laptop.Run(within(t, waitTimeout), setpriv, append([]string{"--reuid=65534", "--regid=65534", "--clear-groups"}, args...)...)
		return err
	}
	if err := asNobody("true"); err != nil {
		t.Skip("becoming another user needs the real root:", err)
	}
	const copied = "/run/copy" // Others may not enter the binary's directory.
	program, err := os.ReadFile(binary)
	must(t, err)
	must(t, w.laptop.Do(func() error { return errors.Join(os.WriteFile(copied, program, 0o700), os.Chmod(copied, 0o755)) }))
	isRefused := func() {
		t.Helper()
		for _, args := range [][]string{{copied, "pause"}, {copied, "pause", "-i", "sprout0"}, {copied, "resume"}} {
			if err := asNobody(args...); err == nil || !strings.Contains(err.Error(), "use sudo") {
				t.Errorf("%v gave %v", args, err)
			}
		}
		if w.laptop.status().PausedSeconds > 0 {
			t.Error("the tunnel is paused")
		}
	}
	isRefused()
	must(t, w.laptop.Do(func() error {
		return errors.Join(os.Chmod("/run/sprouttunnel", 0o755), os.Chmod("/run/sprouttunnel/sprout0.sock", 0o666))
	}))
	isRefused()
}

func TestEveryEndOfAPauseRestoresTheProtection(t *testing.T) {
	w := newWorld(t)
	w.addWitness()
	w.addResolvers()
	w.configure()
	w.laptop.set("kill_switch", "true")
	before := w.laptop.state()
	w.connect()
	pause := func(args ...string) {
		t.Helper()
		w.laptop.sprouttunnel(append([]string{"pause"}, args...)...)
		w.laptop.isSeenAs(witness4, laptop4)
	}
	for m, args := range map[*machine][]string{w.relay: {"pause"}, w.laptop: {"pause", "5"}} {
		if output, succeeded := m.attempt(args...); succeeded {
			t.Errorf("%v succeeded on %s: %s", args, m.Name, output)
		}
	}

	pause()
	saysAll(t, w.laptop.doctorFinds(false), "unprotected", "sprouttunnel resume")
	saysAll(t, w.laptop.sprouttunnel("resume"), "Resumed")
	w.laptop.isSeenAs(witness4, relay4)
	saysAll(t, w.laptop.sprouttunnel("resume"), "not paused")

	pause()
	w.laptop.sprouttunnel("pause", "1s")
	w.laptop.pauseEnds()
	w.laptop.isSeenAs(witness4, relay4)

	pause()
	w.laptop.daemon.Kill()
	w.laptop.isRefusedBy(witness4, witness6)
	w.laptop.start()
	w.laptop.isSeenAs(witness4, relay4)

	pause()
	w.laptop.stop()
	w.laptop.isRefusedBy(witness4, witness6)
	w.laptop.sprouttunnel("unblock")
	w.laptop.isAsFound(before)
}

func TestAnotherLinkCarriesOnBesideAPortal(t *testing.T) {
	w := newWorld(t)
	w.addWitness()
	w.addSpareLink(true, true)
	w.configure()
	must(t, w.laptop.Sysctl("net/ipv4/conf/all/rp_filter", "1"))
	w.addPortal()
	w.connect()
	w.laptop.logs("a captive portal is in the way on eth0")
	down, up := w.transfer(w.route(server4), testbed.Down), w.transfer(w.route(server6), testbed.Up)
	w.advances(down, up)

	w.laptop.sprouttunnel("pause")
	w.advances(down, up)
	w.laptop.isSeenAs(witness4, laptop4)
	w.unfilter()
	w.laptop.pauseEnds()
	w.advances(down, up)
}

func TestTheKernelEndsAPauseWhileTheDaemonHangs(t *testing.T) {
	withAndWithoutKillSwitch(t, func(t *testing.T, w *world, _ bool) {
		w.addWitness()
		w.connect()
		w.laptop.sprouttunnel("pause")
		conn := w.laptop.isSeenAs(witness4, laptop4)
		w.laptop.sprouttunnel("pause", "2s")
		must(t, w.laptop.daemon.Signal(syscall.SIGSTOP))
		eventually(t, "an open connection is cut", func() bool { return passesByte(conn, conn) != nil })
		w.laptop.isRefusedBy(witness4, witness6)
		must(t, w.laptop.daemon.Signal(syscall.SIGCONT))
		w.laptop.pauseEnds()
		w.laptop.isSeenAs(witness4, relay4)
	})
}

func TestResumeReportsWhatItCouldNotPutBack(t *testing.T) {
	w := newWorld(t)
	w.configure()
	w.laptop.write(resolvConfPath, "nameserver fe80::1%eth0\n") // Its queries cannot be redirected.
	w.connect()
	w.laptop.sprouttunnel("pause")
	w.laptop.setWritable(resolvConfPath, false)
	output, succeeded := w.laptop.attempt("resume")
	if saysAll(t, output, "may not be protected", "DNS"); succeeded {
		t.Error("resume succeeded")
	}
}
