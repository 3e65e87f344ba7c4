package e2e

import (
	"net/netip"
	"strings"
	"testing"

	"github.com/google/nftables"
	"golang.org/x/sys/unix"

	"sprouttunnel/internal/lab/testbed"
)

// doctorFinds runs doctor, checks its verdict and returns its report.
func (m *machine) doctorFinds(fault bool) string {
	m.t.Helper()
	report, succeeded := m.attempt("doctor")
	if succeeded == fault || strings.Contains(report, "FAIL") != fault {
		m.t.Fatalf("doctor on %s: want a fault to be %t:\n%s", m.Name, fault, report)
	}
	return report
}

func TestDoctorPassesAHealthyTunnelWithoutDisturbingIt(t *testing.T) {
	w := newWorld(t)
	w.addResolvers()
	w.configure()
	saysAll(t, w.relay.doctorFinds(false), "not running")
	w.relay.start()
	saysAll(t, w.laptop.doctorFinds(false), endpoint(relay4)+" answers a handshake")
	if p := w.relay.peer(); p.Endpoint != "" {
		t.Errorf("doctor made a session, from %s", p.Endpoint)
	}

	w.laptop.start()
	w.laptop.reaches(server4)
	before := w.relay.peer().Endpoint
	saysAll(t, w.laptop.doctorFinds(false), "connected to", "answers through the tunnel")
	if after := w.relay.peer().Endpoint; after != before {
		t.Errorf("doctor moved the session from %s to %s", before, after)
	}
	down, up := w.call(testbed.Down), w.call(testbed.Up)
	w.laptop.doctorFinds(false)
	w.relay.doctorFinds(false)
	w.lostNothing(down, up)
}

func TestDoctorNamesEachFaultAndItsFix(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		// harm returns the machine to examine.
		harm func(*world) *machine
		want []string
	}{
		"no file": {func(w *world) *machine { return w.server }, []string{"FAIL  configuration", "--config"}},
		"no TUN device": {func(w *world) *machine {
			must(w.t, w.relay.Do(func() error { return unix.Mount("tmpfs", "/dev/net", "tmpfs", 0, "") }))
			return w.relay
		}, []string{"FAIL  TUN device", "modprobe tun"}},
		"name taken": {func(w *world) *machine { w.relay.set("interface", `"eth0"`); return w.relay }, []string{"has an interface named eth0"}},
		"port taken": {func(w *world) *machine {
			conn, err := w.relay.ListenUDP(netip.MustParseAddrPort(endpoint(relay4)))
			must(w.t, err)
			w.t.Cleanup(func() { _ = conn.Close() })
			return w.relay
		}, []string{"another program has UDP port 51900"}},
		"crash": {func(w *world) *machine { w.relay.start(); w.relay.daemon.Kill(); return w.relay }, []string{"a crash left", "unblock"}},
		"forwarding": {func(w *world) *machine {
			w.relay.start()
			must(w.t, w.relay.Sysctl("net/ipv4/conf/wan0/forwarding", "0"))
			return w.relay
		}, []string{"FAIL  forwarding", "sysctl -w net/ipv4/conf/wan0/forwarding=1"}},
		"relay gone": {func(w *world) *machine { w.connect(); w.relay.daemon.Kill(); return w.laptop }, []string{"no answer from", "peer list"}},
		"unknown name": {func(w *world) *machine {
			w.laptop.set("endpoints", `["nowhere.test:51900"]`)
			return w.laptop
		}, []string{"cannot look up the relay", "A or AAAA"}},
		"preshared key": {func(w *world) *machine {
			w.relay.start()
			w.laptop.setExpert("preshared_key", w.laptop.freshKey())
			return w.laptop
		}, []string{"answers but will not connect", "shared key"}},
		"relay's resolver": {func(w *world) *machine { w.relay.write(resolvConfPath, ""); return w.relay }, []string{"FAIL  DNS", "/etc/resolv.conf"}},
		"relay's resolver, from the client": {func(w *world) *machine {
			w.relay.write(resolvConfPath, "")
			w.connect()
			return w.laptop
		}, []string{"cannot resolve names", "on the relay"}},
		"an edit without a reload": {func(w *world) *machine {
			w.laptop.set("routes", `["198.51.100.0/24", "203.0.113.0/24"]`)
			w.connect()
			w.laptop.set("routes", `["198.51.100.0/24"]`)
			return w.laptop
		}, []string{"203.0.113.0/24 goes through the tunnel", "systemctl reload"}},
		"no forwarder": {func(w *world) *machine { w.relay.set("dns", "false"); w.connect(); return w.laptop }, []string{"FAIL  DNS", "dns = true"}},
	} {
		t.Run(name, func(t *testing.T) {
			w := newWorld(t)
			w.addResolvers()
			w.configure()
			saysAll(t, c.harm(w).doctorFinds(true), append(c.want, "fix: ")...)
		})
	}
}

func TestDoctorWarnsOfFirewallsOnTheWayInAndOut(t *testing.T) {
	w := newWorld(t)
	w.addResolvers()
	w.configure()
	for m, hook := range map[*machine]*nftables.ChainHook{w.relay: nftables.ChainHookInput, w.laptop: nftables.ChainHookOutput} {
		m.changeNftables(func(conn *nftables.Conn) {
			conn.AddChain(&nftables.Chain{
				Table: conn.AddTable(&nftables.Table{Family: nftables.TableFamilyINet, Name: "mine"}), Name: "strict",
				Type: nftables.ChainTypeFilter, Hooknum: hook, Priority: nftables.ChainPriorityFilter, Policy: new(nftables.ChainPolicyDrop),
			})
		})
	}
	saysAll(t, w.relay.doctorFinds(true), "strict udp dport 51900 accept", "clients' DNS queries", "strict iifname sprout0 udp dport 15353 accept")
	saysAll(t, w.laptop.doctorFinds(true), "outgoing traffic", "strict oifname sprout0 accept")
}

func TestDoctorNamesWhatOurOwnRulesRefuse(t *testing.T) {
	w := newWorld(t)
	w.addWitness()
	w.addResolvers()
	w.configure()
	w.laptop.set("kill_switch", "true")
	w.connect()
	must(t, w.laptop.Route(witness4.String()+"/32", hotspot4.String()))
	w.laptop.isRefusedBy(witness4)
	saysAll(t, w.laptop.doctorFinds(false), "the kill switch refused traffic to ["+witness4.String()+"]")
}
