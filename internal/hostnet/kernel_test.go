package hostnet

import (
	"errors"
	"fmt"
	"net/netip"
	"os"
	"slices"
	"testing"

	"github.com/vishvananda/netlink"
	"pgregory.net/rapid"

	"sprouttunnel/internal/hostplan"
	"sprouttunnel/internal/inet"
	"sprouttunnel/internal/lab/testbed"
	"sprouttunnel/internal/netmon"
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
			plan := hostplan.Client{Interface: d.name, Addresses: d.addresses, Routes: ours}.Plan(&netmon.Picture{Tunnel: netmon.Interface{Index: d.index}}, hostplan.State{})
			_, routesErr := ensureRoutes(plan.Routes, inTunnelTables)
			_, rulesErr := ensureRules(plan.Rules)
			return errors.Join(routesErr, rulesErr)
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
			if plain, marked := way(to, 0), way(to, netmon.Mark); plain != want || marked != outside {
				t.Fatalf("ours %v, main %v: %s goes by %d, or marked by %d; want %d and %d", ours, theirs, to, plain, marked, want, outside)
			}
		}
		for _, p := range theirs {
			must(t, h.Netlink.RouteDel(&netlink.Route{Dst: inet.IPNet(p), LinkIndex: lan.Attrs().Index}))
		}
	}
}

func TestSettingAPlanAgainOnlyRepairs(t *testing.T) {
	h := newHost(t)
	t.Setenv("STATE_DIRECTORY", "/var/lib/test")
	must(t, h.Do(func() error {
		// With no IPv6 address, that family's route is of the refusing kind.
		d, err := openDevice("tun", []netip.Prefix{netip.MustParsePrefix("10.9.0.2/24")}, limited(nil))
		if err != nil {
			return err
		}
		j, err := openJournal(roleClient)
		if err != nil {
			return err
		}
		defer j.release()
		picture, err := Look("tun")
		if err != nil {
			return err
		}
		client := hostplan.Client{
			Interface: "tun", Addresses: d.addresses, DNS: addrs("10.9.0.1"), DNSMode: hostplan.DNSRedirect, KillSwitch: true,
			Routes: []netip.Prefix{netip.MustParsePrefix("0.0.0.0/0"), netip.MustParsePrefix("::/0")},
		}
		host, plan := newClientHost(j, d), client.Plan(picture, hostplan.State{Resolver: hostplan.Resolver{Mode: hostplan.DNSRedirect, Bypassed: true}})
		plan.NoConnectivityCheck = false // That would ask the real machine's bus.
		if first := host.Set(plan); len(first.faults) > 0 || !slices.Contains(first.planned, "routes") {
			return fmt.Errorf("the first pass gave %+v", first)
		}
		for _, want := range [][]string{nil, {"routing rules"}, nil} {
			if want != nil {
				_, _ = ensureRules(nil)
			}
			got := host.Set(plan)
			if len(got.planned)+len(got.faults) > 0 || !slices.Equal(got.repaired, want) {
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
			picture, err := Look("tun")
			for _, r := range picture.Resolvers([]netip.Prefix{netip.MustParsePrefix("10.9.0.2/24")}, netmon.Link{}) {
				got = append(got, r.Addr)
			}
			return err
		}))
		if !slices.Equal(got, addrs(want...)) {
			t.Errorf("got %v, want %v", got, want)
		}
	}
	must(t, h.WriteFile(netmon.ResolvConfPath, []byte("nameserver 127.0.0.53\n")))
	finds("192.168.43.1", "127.0.0.53")
	must(t, h.WriteFile("/run/systemd/resolve/resolv.conf", []byte("nameserver 10.9.0.1\nnameserver 192.0.2.53\n")))
	finds("192.0.2.53", "127.0.0.53")

	must(t, h.WriteFile(netmon.ResolvConfPath, []byte("nameserver 192.0.2.54\nnameserver 192.0.2.53\n")))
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
