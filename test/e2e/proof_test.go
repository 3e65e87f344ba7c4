package e2e

import (
	"net/netip"
	"strings"
	"syscall"
	"testing"

	"github.com/google/nftables"
	"github.com/google/nftables/expr"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// refuseOnTunnel adds another firewall, which ends what comes in on the tunnel at a hook.
func (m *machine) refuseOnTunnel(hook *nftables.ChainHook, verdict expr.Any) {
	m.changeNftables(func(conn *nftables.Conn) {
		table := conn.AddTable(&nftables.Table{Family: nftables.TableFamilyINet, Name: "other"})
		chain := conn.AddChain(&nftables.Chain{Table: table, Name: "strict", Type: nftables.ChainTypeFilter, Hooknum: hook, Priority: nftables.ChainPriorityFilter})
		conn.AddRule(&nftables.Rule{Table: table, Chain: chain, Exprs: []expr.Any{
			&expr.Meta{Key: expr.MetaKeyIIFNAME, Register: 1}, &expr.Cmp{Op: expr.CmpOpEq, Register: 1, Data: []byte("sprout0\x00")}, verdict,
		}})
	})
}

func TestDoctorProvesThatTheLaptopIsOfflineOrLeaking(t *testing.T) {
	t.Parallel()
	drop, reject := &expr.Verdict{Kind: expr.VerdictDrop}, &expr.Reject{Type: unix.NFT_REJECT_ICMPX_UNREACH, Code: unix.NFT_REJECT_ICMPX_PORT_UNREACH}
	relayFirewall := func(hook *nftables.ChainHook, verdict expr.Any) func(*world) {
		return func(w *world) { w.connect(); w.relay.refuseOnTunnel(hook, verdict) }
	}
	for name, c := range map[string]struct {
		harm func(*world)
		want string
	}{
		"the relay drops forwarding":   {relayFirewall(nftables.ChainHookForward, drop), "its firewall drops them"},
		"the relay rejects forwarding": {relayFirewall(nftables.ChainHookForward, reject), "its firewall drops them"},
		"the relay drops DNS":          {relayFirewall(nftables.ChainHookInput, drop), "the relay's firewall drops DNS"},
		"the relay rejects DNS":        {relayFirewall(nftables.ChainHookInput, reject), "the relay's firewall drops DNS"},
		"the laptop drops replies": {func(w *world) {
			w.connect()
			w.laptop.refuseOnTunnel(nftables.ChainHookInput, drop)
		}, "no packet comes back"},
		"a default route in halves": {func(w *world) {
			w.connect()
			must(w.t, w.laptop.Route("128.0.0.0/1", hotspot4.String()))
		}, "routed by eth0, and bypasses the tunnel"},
		"a rule ahead of ours": {func(w *world) {
			w.connect()
			rule := netlink.NewRule()
			rule.Family, rule.Priority, rule.Table = unix.AF_INET6, 100, unix.RT_TABLE_MAIN
			must(w.t, w.laptop.Netlink.RuleAdd(rule))
		}, "routed by eth0, and bypasses the tunnel"},
		"a kill switch that is not applied": {func(w *world) { w.connect(); w.laptop.set("kill_switch", "true") }, "[kill-switch] are missing"},
		"routes that are not applied": {func(w *world) {
			w.laptop.set("routes", `["198.51.100.0/24"]`)
			w.connect()
			w.laptop.set("routes", `["0.0.0.0/0"]`)
		}, "the first to 0.0.0.0/0"},
		"a dead local resolver": {func(w *world) {
			w.laptop.write(resolvConfPath, "nameserver 127.0.0.1\n")
			w.laptop.setExpert("dns_mode", `"redirect"`)
			w.connect()
		}, "programs cannot resolve names"},
		"resolved also asks the hotspot": {func(w *world) {
			w.laptop.write(resolvConfPath, "nameserver 127.0.0.53\n")
			w.laptop.serveDNS(netip.MustParseAddr("127.0.0.53"))
			bus := w.laptop.startBus()
			w.connect()
			w.laptop.doctorFinds(false)
			bus.locked(func() {
				bus.servers, bus.domains = append(bus.servers, linkServer{0, unix.AF_INET, hotspot4.AsSlice()}), append(bus.domains, linkDomain{0, ".", true})
			})
		}, "also sends every query to 192.168.43.1"},
	} {
		t.Run(name, func(t *testing.T) {
			w := newWorld(t)
			w.addResolvers()
			w.configure()
			c.harm(w)
			report := w.laptop.doctorFinds(true)
			saysAll(t, report, c.want)
			if strings.Contains(report, "dns = true") {
				t.Errorf("the setting is not the cause:\n%s", report)
			}
		})
	}
}

func TestDoctorPassesWhatWorks(t *testing.T) {
	withAndWithoutKillSwitch(t, func(t *testing.T, w *world, _ bool) {
		w.addResolvers()
		w.connect()
		saysAll(t, w.laptop.doctorFinds(false), "it forwards them", "programs resolve names")
		must(t, w.laptop.Route("203.0.113.0/24", hotspot4.String()))
		w.startWorkVPN()
		saysAll(t, w.laptop.doctorFinds(false), "warn  routes         203.0.113.0/24 is routed by eth0")

		w.laptop.routeAllLikeWgQuick("wg0")
		w.laptop.logs("runs inside the tunnel")
		w.laptop.reaches(workServer)
		saysAll(t, w.laptop.doctorFinds(false), "it forwards them")
	})
}

func TestStatusSaysWhyItIsNotConnected(t *testing.T) {
	w := newWorld(t)
	w.addResolvers()
	w.configure()
	says := func(m *machine, reason string) {
		t.Helper()
		eventually(t, "the reason is: "+reason, func() bool { return strings.Contains(m.peer().Reason, reason) })
		saysAll(t, m.sprouttunnel("status"), reason)
	}
	w.laptop.set("endpoints", `["nowhere.test:51900"]`)
	w.laptop.start()
	says(w.laptop, "cannot look up the relay")

	w.laptop.set("endpoints", `["`+endpoint(relay4)+`"]`)
	must(t, w.laptop.daemon.Signal(syscall.SIGHUP))
	says(w.laptop, "no answer from ["+endpoint(relay4))
	w.laptop.dropDefaultRoute(netlink.FAMILY_V4)
	w.laptop.dropDefaultRoute(netlink.FAMILY_V6)
	says(w.laptop, "no route")
	w.relay.start()
	says(w.relay, "no handshake")

	w.laptop.defaultRoutes("192.168.43.1", "2001:db8:43::1")
	w.laptop.reaches(server4)
	if reason := w.laptop.peer().Reason; reason != "" {
		t.Errorf("connected, with the reason %q", reason)
	}
}
