package e2e

import (
	"net/netip"
	"os"
	"os/exec"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"sprouttunnel/internal/lab/testbed"
)

const (
	forwarding4  = "net/ipv4/ip_forward"
	forwarding6  = "net/ipv6/conf/all/forwarding"
	srcValidMark = "net/ipv4/conf/all/src_valid_mark"
)

// administer runs one of the system's tools on the machine.
func (m *machine) administer(program string, args ...string) string {
	m.t.Helper()
	path, err := exec.LookPath(program)
	if err != nil && os.Getenv("CI") != "true" {
		m.t.Skip(err)
	}
	must(m.t, err)
	out, err := m.Run(within(m.t, waitTimeout), path, args...)
	must(m.t, err)
	return out
}

func (m *machine) hasSysctls(want map[string]string) {
	m.t.Helper()
	for name, value := range want {
		if got := m.sysctlValue(name); got != value {
			m.t.Errorf("%s on %s is %s, want %s", name, m.Name, got, value)
		}
	}
}

// addContainer makes a host behind the relay, with IPv4 alone.
func (w *world) addContainer() *machine {
	box := w.addHost("box")
	must(w.t, testbed.Veth(box.Port("eth0", "172.17.0.2/16"), w.relay.Port("docker0", "172.17.0.1/16")))
	must(w.t, box.Route("0.0.0.0/0", "172.17.0.1"))
	return box
}

const containerNAT = `table ip docker { chain out { type nat hook postrouting priority 100; ip saddr 172.17.0.0/16 masquerade; }; }`

func TestContainersKeepTheirNetworkAcrossTheRelaysLife(t *testing.T) {
	t.Parallel()
	for name, bridgeIsOlder := range map[string]bool{"new bridge": false, "older bridge": true} {
		t.Run(name, func(t *testing.T) {
			w := newWorld(t)
			w.server.defaultRoutes("198.51.100.1", "2001:db8:2::1")
			w.configure()
			var box *machine
			if bridgeIsOlder {
				box = w.addContainer()
			}
			w.relay.start()
			if !bridgeIsOlder {
				box = w.addContainer()
			}
			w.relay.administer("nft", containerNAT)
			box.reaches(server4)
			w.router.cannotReach(server4)

			w.relay.stop()
			w.relay.logs("net.ipv4.ip_forward stays on")
			w.relay.hasSysctls(map[string]string{forwarding4: "1", forwarding6: "0"})
			box.reaches(server4)
			w.connect()
			box.reaches(server4)
		})
	}
}

func TestForwardingIsLeftOnOnlyForANewUser(t *testing.T) {
	t.Parallel()
	const acceptRA = "net/ipv6/conf/eth0/accept_ra"
	for name, c := range map[string]struct {
		before, meanwhile func(*world)
		want              map[string]string
	}{
		"another VPN's IPv6": {
			meanwhile: func(w *world) { must(w.t, testbed.Veth(w.relay.Port("wg0", "fd77::1/64"), w.server.Port("wg0"))) },
			want:      map[string]string{forwarding4: "0", forwarding6: "1", acceptRA: "2"},
		},
		"the administrator's file": {
			meanwhile: func(w *world) {
				w.relay.write("/etc/sysctl.d/router.conf", "net.ipv4.ip_forward = 1\r\n#net.ipv6.conf.all.forwarding=1\n")
			},
			want: map[string]string{forwarding4: "1", forwarding6: "0", acceptRA: "1"},
		},
		"the administrator's value": {
			meanwhile: func(w *world) { must(w.t, w.relay.Sysctl(acceptRA, "0")) },
			want:      map[string]string{forwarding6: "0", acceptRA: "0"},
		},
		"rules that did without it": {
			before:    func(w *world) { w.addContainer(); w.relay.administer("nft", containerNAT) },
			meanwhile: func(w *world) { w.relay.administer("nft", "delete table ip docker; "+containerNAT) },
			want:      map[string]string{forwarding4: "0"},
		},
	} {
		t.Run(name, func(t *testing.T) {
			w := newWorld(t)
			w.configure()
			if c.before != nil {
				c.before(w)
			}
			w.relay.start()
			c.meanwhile(w)
			w.relay.daemon.Kill()
			w.relay.sprouttunnel("unblock")
			w.relay.hasSysctls(c.want)
		})
	}
}

func TestClientLeavesSrcValidMarkToAnotherVPN(t *testing.T) {
	w := connectedWorld(t)
	w.laptop.administer("ip", "rule", "add", "not", "fwmark", "51820", "table", "51820")
	w.laptop.stop()
	w.laptop.hasSysctls(map[string]string{srcValidMark: "1"})
}

func TestRelayWithIPv6TurnedOffRefusesItAtOnce(t *testing.T) {
	t.Parallel()
	const disable = "net/ipv6/conf/all/disable_ipv6"
	for _, when := range []string{"before the start", "while it runs", "for good"} {
		t.Run(when, func(t *testing.T) {
			w := newWorld(t)
			w.addWitness()
			w.addResolvers()
			w.relay.mirror(mirrorPort)
			w.configure()
			if when == "while it runs" {
				w.relay.start()
			}
			must(t, w.relay.Sysctl(disable, "1"))
			if when == "for good" { // As in a container.
				must(t, w.relay.Sysctl(forwarding4, "1"))
				must(t, w.relay.Do(func() error {
					if err := unix.Mount("/proc/sys", "/proc/sys", "", unix.MS_BIND, ""); err != nil {
						return err
					}
					return unix.Mount("", "/proc/sys", "", unix.MS_BIND|unix.MS_REMOUNT|unix.MS_RDONLY|unix.MS_NOSUID|unix.MS_NODEV|unix.MS_NOEXEC, "")
				}))
			}
			if w.relay.daemon == nil {
				w.relay.start()
			}
			w.laptop.start()
			w.laptop.reaches(server4)
			_, own6 := w.relay.inner()
			if when != "for good" {
				w.laptop.reaches(own6)
			}
			for range 20 {
				w.laptop.isRefusedBy(witness6, own6)
			}
			w.relay.doctorFinds(false)
			w.relay.hasSysctls(map[string]string{disable: "1", "net/ipv6/conf/eth0/disable_ipv6": "1"})
		})
	}
}

const strictFirewall = `table inet mine {
	chain input { type filter hook input priority 0; policy drop; iif lo accept; meta l4proto ipv6-icmp accept; ct state established accept; }
	chain forward { type filter hook forward priority 0; policy drop; }
}`

func TestInitOpensTheFirewallForTheTunnelAlone(t *testing.T) {
	w := newWorld(t)
	w.addResolvers()
	w.relay.mirror(mirrorPort)
	w.relay.administer("nft", strictFirewall)
	printed, _ := w.relay.attempt("init", "--endpoint", endpoint(relay4))
	wanted := []string{"udp dport 51900", "iifname sprout0 udp dport 15353", "iifname sprout0 tcp dport 15353", "forward iifname sprout0", "forward oifname sprout0 ct state"}
	saysAll(t, printed, append(wanted, "until a reboot")...)
	w.addPeer(w.laptop)
	w.relay.start()
	for _, command := range wanted {
		w.relay.logs(command)
	}
	saysAll(t, w.relay.doctorFinds(true), wanted...)

	w.relay.env = []string{"PATH=/nowhere"}
	if output, succeeded := w.relay.attempt("init", "--open-firewall"); succeeded || !strings.Contains(output, "drops UDP port 51900") {
		t.Errorf("without nft, init says:\n%s", output)
	}
	w.relay.env = nil
	w.relay.sprouttunnel("init", "--open-firewall")
	w.laptop.start()
	w.laptop.reaches(server4, server6)
	saysAll(t, w.relay.doctorFinds(false), "rules pass the tunnel")
	saysAll(t, w.laptop.doctorFinds(false), "through the tunnel")
	own, _ := w.relay.inner()
	if _, err := w.laptop.Dial(within(t, waitTimeout/120), "tcp", netip.AddrPortFrom(own, mirrorPort).String()); err == nil {
		t.Error("the commands opened another port to the clients")
	}
}

func TestDoctorJudgesRulesByWhatTheyDo(t *testing.T) {
	t.Parallel()
	for rules, blocks := range map[string]bool{
		"policy drop; ct state established accept; ip saddr 198.19.64.0/20 accept; ip6 saddr fd00::/8 accept": false,
		`policy drop; iifname "sprout*" accept; ct state established accept`:                                  false,
		"policy accept; iifname sprout0 drop":                                                                 true,
		"policy drop; iifname sprout0 accept":                                                                 true,
	} {
		t.Run(rules, func(t *testing.T) {
			w := newWorld(t)
			w.addResolvers()
			w.relay.administer("nft", "table inet mine { chain forward { type filter hook forward priority 0; "+rules+"; }; }")
			w.configure()
			w.relay.start()
			w.laptop.start()
			w.relay.doctorFinds(blocks)
			if blocks {
				own, _ := w.relay.inner()
				w.laptop.reaches(own)
				w.laptop.cannotReach(server4)
			} else {
				w.laptop.reaches(server4, server6)
			}
		})
	}
}

// Administrators save their firewall with `nft list ruleset`, ours included.
func TestRelaysTableCanBeListedAndLoaded(t *testing.T) {
	w := connectedWorld(t)
	w.laptop.udpSocket(0).mappedTo(w.server.udpSocket(0), server4)
	w.server.write("/etc/saved.nft", w.relay.administer("nft", "list", "ruleset"))
	w.server.administer("nft", "-f", "/etc/saved.nft")
}

func TestRelayThatStartsBeforeItsNetworkStillWarnsOfTheFirewall(t *testing.T) {
	w := newWorld(t)
	w.configure()
	must(t, w.relay.SetUp("wan0", false))
	must(t, w.relay.SetUp("eth0", false))
	w.relay.start()
	w.relay.administer("nft", strictFirewall)
	must(t, w.relay.SetUp("eth0", true))
	w.relay.logs("udp dport 51900 accept")
}

func TestFirewalldGetsTheRemedyThatSuitsItsZones(t *testing.T) {
	t.Parallel()
	for uplinkZone, fix := range map[string]string{"public": "--zone=public --add-interface=wan0", "dmz": "--new-policy=sprouttunnel"} {
		t.Run(uplinkZone, func(t *testing.T) {
			w := newWorld(t)
			w.relay.administer("nft", `table inet firewalld {
				chain filter_FWD_public { counter; }
				chain filter_FWD_dmz { counter; }
				chain filter_FORWARD { type filter hook forward priority 10; ct state established accept;
					iifname wan0 jump filter_FWD_`+uplinkZone+`; jump filter_FWD_public; reject; }; }`)
			printed, _ := w.relay.attempt("init", "--endpoint", endpoint(relay4))
			saysAll(t, printed, fix)
		})
	}
}
