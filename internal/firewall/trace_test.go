package firewall

import (
	"context"
	"net/netip"
	"os"
	"os/exec"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"sprouttunnel/internal/inet"
	"sprouttunnel/internal/lab/testbed"
	"sprouttunnel/internal/nft"
)

const tracedPort = 5000

var noNamespaces error

func TestMain(m *testing.M) {
	noNamespaces = testbed.Enter()
	m.Run()
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func newHost(t *testing.T) *testbed.Host {
	t.Helper()
	if noNamespaces != nil && os.Getenv("CI") != "true" {
		t.Skip(noNamespaces)
	}
	h, err := testbed.NewHost("host")
	must(t, err)
	t.Cleanup(h.Close)
	return h
}

// A traceBench is a host with a firewall, and a sender behind its interface wan.
type traceBench struct {
	t            *testing.T
	host, sender *testbed.Host
	from, to     netip.Addr
}

func newTraceBench(t *testing.T, from, to, bits string) traceBench {
	b := traceBench{t, newHost(t), newHost(t), netip.MustParseAddr(from), netip.MustParseAddr(to)}
	must(t, testbed.Veth(b.host.Port("wan", to+bits), b.sender.Port("wan", from+bits)))
	return b
}

func (b traceBench) run(program string, args ...string) {
	b.t.Helper()
	path, err := exec.LookPath(program)
	if err != nil && os.Getenv("CI") != "true" {
		b.t.Skip(err)
	}
	must(b.t, err)
	_, err = b.host.Run(b.t.Context(), path, args...)
	must(b.t, err)
}

func (b traceBench) trace() (refusals []refusal) {
	b.t.Helper()
	must(b.t, b.host.Do(func() error {
		tables, err := readForeignTables()
		refusals = trace(tables, probe{
			in: findInterface("wan"), protocol: unix.IPPROTO_UDP,
			from: netip.AddrPortFrom(b.from, probeSourcePort), to: netip.AddrPortFrom(b.to, tracedPort),
		})
		return err
	}))
	return refusals
}

// agreesWithKernel sends the packet that trace only imagines.
func (b traceBench) agreesWithKernel(passes bool) {
	b.t.Helper()
	if refusals := b.trace(); len(refusals) == 0 != passes || !passes && !refusals[0].sure {
		b.t.Errorf("the trace gives %+v; want passing to be %t, surely", refusals, passes)
	}
	target := netip.AddrPortFrom(b.to, tracedPort)
	listener, err := b.host.ListenUDP(target)
	must(b.t, err)
	defer listener.Close()
	sender, err := b.sender.ListenUDP(netip.AddrPortFrom(b.from, probeSourcePort))
	must(b.t, err)
	defer sender.Close()
	_, err = sender.WriteToUDPAddrPort([]byte{1}, target)
	must(b.t, err)
	wait := 100 * time.Millisecond
	if passes {
		wait = time.Minute
	}
	must(b.t, listener.SetReadDeadline(time.Now().Add(wait)))
	if _, err := listener.Read(make([]byte, 1)); err == nil != passes {
		b.t.Errorf("the kernel disagrees: %v", err)
	}
}

// warm resolves the neighbour's address before a firewall can prevent that.
func (b traceBench) warm() traceBench {
	ctx, cancel := context.WithTimeout(b.t.Context(), time.Minute)
	defer cancel()
	must(b.t, b.sender.Ping(ctx, b.to, 56))
	return b
}

func (b traceBench) loadNftables(input string) {
	b.t.Helper()
	b.run("nft", `table inet t {
		chain pass { accept; }
		chain nothing { counter; }
		chain input { type filter hook input priority 0; policy drop; `+input+`; }; }`)
}

func TestTraceAgreesWithTheKernelOnNftables(t *testing.T) {
	for rules, passes := range map[string]bool{
		"counter":                                                  false,
		"udp dport 5000 accept":                                    true,
		"tcp dport 5000 accept":                                    false,
		"udp dport 5000 drop; accept":                              false,
		"udp dport 5000 reject; accept":                            false,
		"udp dport 4000-6000 accept":                               true,
		"udp dport != 4000-6000 accept":                            false,
		"udp dport { 22, 5000 } accept":                            true,
		"udp dport { 22, 4000-5000 } accept":                       true,
		"udp dport { 22, 4000-4999, 5001-5009 } accept":            false,
		"udp dport != { 22, 80 } accept":                           true,
		"iifname . udp dport { wan . 5000, lan . 1 } accept":       true,
		"ip saddr . udp dport { 10.0.0.0/8 . 4000-6000 } accept":   true,
		"ip saddr . udp dport { 10.0.0.0/8 . 4000-4999 } accept":   false,
		`iifname "wa*" accept`:                                     true,
		"iif lo accept":                                            false,
		"ip saddr 10.1.0.0/16 accept":                              true,
		"ip6 saddr ::/1 accept":                                    false,
		"ct state established,related accept":                      false,
		"ct status dnat accept":                                    false,
		"ct state vmap { invalid : drop, new : jump pass }":        true,
		"iifname vmap { wan : goto nothing, lo : accept }; accept": false,
		"jump nothing; accept":                                     true,
		"fib daddr type local limit rate 10/second accept":         true,
		"meta mark 1 accept":                                       false,
	} {
		t.Run(rules, func(t *testing.T) {
			t.Parallel()
			b := newTraceBench(t, "10.1.0.2", "10.1.0.1", "/24")
			b.loadNftables(rules)
			b.agreesWithKernel(passes)
		})
	}
}

func TestTraceDoubtsOnlyWhereAnUndecidedRuleCouldAccept(t *testing.T) {
	for rules, sure := range map[string]bool{
		"numgen random mod 2 0 accept":                       false,
		"numgen random mod 2 0 jump pass":                    false,
		"meta mark set 1; meta mark 1 accept":                false,
		"udp dport 5000 socket transparent 1 accept":         false,
		"meta l4proto udp ct original proto-dst 5000 accept": false,
		"numgen random mod 2 0 drop":                         true,
		"numgen random mod 2 0 jump nothing":                 true,
		"numgen random mod 2 0 udp dport 53 accept":          true,
	} {
		b := newTraceBench(t, "10.1.0.2", "10.1.0.1", "/24")
		b.loadNftables(rules)
		if refusals := b.trace(); len(refusals) != 1 || refusals[0].sure != sure {
			t.Errorf("%s: got %+v, want sure to be %t", rules, refusals, sure)
		}
		b.run("nft", "add table inet t { flags dormant; }")
		if len(b.trace()) > 0 {
			t.Error("a dormant table counts")
		}
	}
}

func TestTraceAgreesWithTheKernelOnIptables(t *testing.T) {
	for rules, passes := range map[string]bool{
		"-A INPUT -i wan":                                                                                    false,
		"-A INPUT -p udp --dport 5000 -j ACCEPT":                                                             true,
		"-A INPUT -p udp ! --dport 5000 -j ACCEPT":                                                           false,
		"-A INPUT ! -p udp -j ACCEPT":                                                                        false,
		"-A INPUT -p udp -m multiport --dports 1,4000:6000 -j ACCEPT":                                        true,
		"-A INPUT -p udp -m multiport --sports 5000,6000 -j ACCEPT":                                          false,
		"-A INPUT -i wa+ -s SENDER -m comment --comment x -j ACCEPT":                                         true,
		"-A INPUT -d SENDER -j ACCEPT; -A INPUT ! -i wan -j ACCEPT":                                          false,
		"-A INPUT -m conntrack --ctstate ESTABLISHED -j ACCEPT":                                              false,
		"-A INPUT -m state --state NEW -j ACCEPT":                                                            true,
		"-A INPUT -m mark --mark 1 -j ACCEPT":                                                                false,
		"-A INPUT -j REJECT; -A INPUT -j ACCEPT":                                                             false,
		"-N a; -A a -m addrtype --dst-type LOCAL -j RETURN; -A a -j DROP; -A INPUT -j a; -A INPUT -j ACCEPT": true,
		"-N a; -A INPUT -g a; -A INPUT -j ACCEPT":                                                            false,
	} {
		for program, addresses := range map[string][3]string{
			"iptables-nft": {"10.1.0.2", "10.1.0.1", "/24"}, "iptables-legacy": {"10.1.0.2", "10.1.0.1", "/24"},
			"ip6tables-legacy": {"fd01::2", "fd01::1", "/64"},
		} {
			t.Run(program+" "+rules, func(t *testing.T) {
				t.Parallel()
				b := newTraceBench(t, addresses[0], addresses[1], addresses[2]).warm()
				for rule := range strings.SplitSeq("-P INPUT DROP;"+strings.ReplaceAll(rules, "SENDER", addresses[0]), ";") {
					b.run(program, strings.Fields(rule)...)
				}
				b.agreesWithKernel(passes)
			})
		}
	}
}

func FuzzLegacyTable(f *testing.F) {
	const size = 152
	policy := make([]byte, size)
	copy(policy[88:], nft.Native32(size<<16|112))
	copy(policy[144:], "\xff\xff\xff\xff")
	f.Add(policy, false)
	f.Fuzz(func(t *testing.T, entries []byte, ipv6 bool) {
		layout, address := legacyLayouts[0], inet.Strangers[0]
		if ipv6 {
			layout, address = legacyLayouts[1], inet.Strangers[1]
		}
		var info [legacyInfoSize]byte
		copy(info[legacyValidHooksAt:], nft.Native32(1<<unix.NF_INET_LOCAL_OUT))
		tables := []*foreignTable{layout.parse("filter", info, entries)}
		end := netip.AddrPortFrom(address, 1)
		if len(trace(tables, probe{from: end, to: end})) > 0 && !strings.Contains(string(entries), "\xff\xff\xff\xff") && !strings.Contains(string(entries), "REJECT") {
			t.Error("found a drop where there is none")
		}
	})
}
