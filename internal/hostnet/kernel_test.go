package hostnet

import (
	"fmt"
	"net/netip"
	"os"
	"slices"
	"testing"

	"github.com/vishvananda/netlink"
	"pgregory.net/rapid"

	"sprouttunnel/internal/lab/testbed"
)

var noNamespaces error

func TestMain(m *testing.M) {
	noNamespaces = testbed.Enter()
	m.Run()
}

// newHost has two interfaces, tun and lan. Only synchronous code may run in it:
// the goroutines of a Client or Relay would be outside, on the real machine.
// The tests of the whole binary cover those.
func newHost(t *testing.T) *testbed.Host {
	t.Helper()
	if noNamespaces != nil && os.Getenv("CI") != "true" {
		t.Skip(noNamespaces)
	}
	h, err := testbed.NewHost("host")
	must(t, err)
	t.Cleanup(h.Close)
	must(t, testbed.Veth(h.Port("tun", "172.31.0.2/32"), h.Port("lan", "172.31.1.2/32")))
	return h
}

func must(t rapid.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func TestRulesGiveTheLongestMatchOfBothTables(t *testing.T) {
	h := newHost(t)
	tun, err := h.Netlink.LinkByName("tun")
	must(t, err)
	lan, err := h.Netlink.LinkByName("lan")
	must(t, err)
	d := &device{name: "tun", index: tun.Attrs().Index, addresses: []netip.Prefix{netip.MustParsePrefix("172.31.0.2/32")}}

	// Sixteen addresses are few enough for prefixes to nest and tie often.
	address := func(n int) netip.Addr { return netip.AddrFrom4([4]byte{10, 0, 0, byte(n << 4)}) }
	var all []netip.Prefix
	for n := range 16 {
		for _, bits := range []int{0, 24, 25, 26, 27, 28} {
			all = append(all, netip.PrefixFrom(address(n), bits).Masked())
		}
	}
	prefixes := rapid.SliceOfNDistinct(rapid.SampledFrom(all), 0, 5, rapid.ID)
	longest := func(prefixes []netip.Prefix, to netip.Addr) int {
		bits := -1
		for _, p := range prefixes {
			if p.Contains(to) {
				bits = max(bits, p.Bits())
			}
		}
		return bits
	}
	way := func(to netip.Addr, mark uint32) int {
		routes, err := h.Netlink.RouteGetWithOptions(to.AsSlice(), &netlink.RouteGetOptions{Mark: mark})
		if err != nil {
			return 0
		}
		return routes[0].LinkIndex
	}

	for seed := range 30 {
		ours, theirs := prefixes.Example(2*seed), prefixes.Example(2*seed+1)
		must(t, h.Do(func() error {
			o := ensureAll(
				step{"routes", func() (bool, error) { return ensureRoutes(tunnelRoutes(ours, d)) }},
				step{"rules", func() (bool, error) { return ensureRules(policyRules(ours)) }})
			if len(o.faults) > 0 {
				return fmt.Errorf("faults: %v", o.faults)
			}
			return nil
		}))
		for _, p := range theirs {
			must(t, h.Route(p.String(), "lan"))
		}
		for n := range 16 {
			to, outside := address(n), 0
			if longest(theirs, to) >= 0 {
				outside = lan.Attrs().Index
			}
			want := outside
			if bits := longest(ours, to); bits >= 0 && bits >= longest(theirs, to) {
				want = d.index
			}
			if plain, marked := way(to, 0), way(to, Mark); plain != want || marked != outside {
				t.Fatalf("ours %v, main %v: %s goes by %d, or marked by %d; want %d and %d", ours, theirs, to, plain, marked, want, outside)
			}
		}
		for _, p := range theirs {
			must(t, h.Netlink.RouteDel(&netlink.Route{Dst: toIPNet(p), LinkIndex: lan.Attrs().Index}))
		}
	}
}

func TestEnsuringTwiceChangesNothing(t *testing.T) {
	h := newHost(t)
	must(t, h.Do(func() error {
		// With no IPv6 address, that family's route is of the refusing kind.
		d, err := openDevice("tun", []netip.Prefix{netip.MustParsePrefix("10.9.0.2/24")}, limited(nil))
		if err != nil {
			return err
		}
		options := ClientOptions{Routes: []netip.Prefix{netip.MustParsePrefix("0.0.0.0/0"), netip.MustParsePrefix("::/0")}}
		rules := clientRules{device: d, prefixes: tunnelPrefixes(options, d), dns: addrs("10.9.0.1"), redirection: dnsRedirection{all: true}, killSwitch: true}
		table := firewall{role: roleClient}
		for _, want := range [][]string{{"interface", "routes", "rules"}, nil} {
			got := ensureAll(
				step{"table", func() (bool, error) { return table.ensure(rules.chains()) }},
				step{"interface", d.ensure},
				step{"routes", func() (bool, error) { return ensureRoutes(tunnelRoutes(rules.prefixes, d)) }},
				step{"rules", func() (bool, error) { return ensureRules(policyRules(rules.prefixes)) }})
			if len(got.faults) > 0 || !slices.Equal(got.repaired, want) {
				return fmt.Errorf("got %+v, want changes to %v", got, want)
			}
		}
		return nil
	}))
}

func TestTheNetworksOwnResolversAreFound(t *testing.T) {
	h := newHost(t)
	t.Setenv("STATE_DIRECTORY", "/var/lib/test")
	must(t, h.AddAddress("lan", "192.168.43.2/24"))
	must(t, h.Route("0.0.0.0/0", "192.168.43.1"))
	finds := func(want ...string) {
		t.Helper()
		var got []netip.Addr
		must(t, h.Do(func() error {
			got = NetworkResolvers("tun", []netip.Prefix{netip.MustParsePrefix("10.9.0.2/24")})
			return nil
		}))
		if !slices.Equal(got, addrs(want...)) {
			t.Errorf("got %v, want %v", got, want)
		}
	}
	must(t, h.WriteFile(resolvConfPath, []byte("nameserver 127.0.0.53\n")))
	finds("192.168.43.1", "127.0.0.53")
	must(t, h.WriteFile("/run/systemd/resolve/resolv.conf", []byte("nameserver 10.9.0.1\nnameserver 192.0.2.53\n")))
	finds("192.0.2.53", "127.0.0.53")

	must(t, h.WriteFile(resolvConfPath, []byte("nameserver 192.0.2.54\nnameserver 192.0.2.53\n")))
	must(t, h.Do(func() error {
		j, err := openJournal(roleClient)
		if err == nil {
			defer j.release()
			_, err = j.takeResolvFile(addrs("198.51.100.53"))
		}
		return err
	}))
	finds("192.0.2.54", "192.0.2.53")
}

func TestAnImplausiblyWideLANDoesNotPassTheKillSwitch(t *testing.T) {
	lan := Route{Prefix: netip.MustParsePrefix("10.0.0.0/8"), Interface: "wlan0"}
	n := Network{Routes: []Route{
		lan,
		{Prefix: netip.MustParsePrefix("128.0.0.0/1"), Interface: "wlan0"},
		{Prefix: netip.MustParsePrefix("2000::/3"), Interface: "wlan0"},
		{Prefix: netip.MustParsePrefix("192.0.2.0/24"), Interface: "wlan0", Gateway: netip.MustParseAddr("10.0.0.1")},
	}}
	if got := n.connected(); !slices.Equal(got, []Route{lan}) {
		t.Errorf("got %v", got)
	}
}
