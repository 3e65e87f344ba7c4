package locate

import (
	"context"
	"fmt"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"sprouttunnel/internal/dnsproxy/dnstest"
	"sprouttunnel/internal/netmon"
)

var ip = netip.MustParseAddr

// A network has one DNS server that answers and one that never does.
type network struct {
	*dnstest.Server
	live, dead netip.AddrPort
	has4, has6 bool
}

func newNetwork(t *testing.T) *network {
	n := &network{has4: true, has6: true}
	n.Server, n.live = dnstest.OnLoopback(t)
	silent, err := net.ListenUDP("udp", &net.UDPAddr{IP: net.IPv4(127, 0, 0, 1)})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = silent.Close() })
	n.dead = netip.MustParseAddrPort(silent.LocalAddr().String())
	return n
}

var liveServer, deadServer = ip("127.0.0.2"), ip("127.0.0.3")

func (n *network) locator(dir string, endpoints ...string) *Locator {
	l := New(Options{Endpoints: endpoints, StateDir: dir, Resolvers: func() []netmon.Resolver { return []netmon.Resolver{{Addr: liveServer}} }})
	l.stragglerWait = lookupTimeout // A busy machine must not cut off the other family.
	l.routable = func(a netip.Addr) bool { return a.Is4() && n.has4 || a.Is6() && n.has6 }
	l.dial = func(ctx context.Context, _ netmon.Link, network string, to netip.AddrPort) (net.Conn, error) {
		return new(net.Dialer).DialContext(ctx, network, map[netip.Addr]netip.AddrPort{liveServer: n.live, deadServer: n.dead}[to.Addr()].String())
	}
	return l
}

func finds(t *testing.T, l *Locator, want string) {
	t.Helper()
	if got, err := l.Lookup(t.Context()); err != nil || fmt.Sprint(got) != want {
		t.Errorf("found %v (%v), want %s", got, err, want)
	}
}

func TestEndpointsKeepTheirOrderAndFamiliesAlternate(t *testing.T) {
	n := newNetwork(t)
	n.Set("a.test", ip("192.0.2.1"), ip("192.0.2.2"), ip("2001:db8::1"), ip("0.0.0.0"))
	l := n.locator("", "a.test:1", "missing.test:2", "192.0.2.9:3")
	if got := fmt.Sprint(l.Known()); got != "[192.0.2.9:3]" {
		t.Errorf("known before a lookup: %s", got)
	}
	finds(t, l, "[[2001:db8::1]:1 192.0.2.1:1 192.0.2.2:1 192.0.2.9:3]")
	n.has6 = false
	finds(t, l, "[192.0.2.1:1 192.0.2.2:1 192.0.2.9:3 [2001:db8::1]:1]")
}

func TestASilentServerDoesNotHideAnother(t *testing.T) {
	n := newNetwork(t)
	n.Set("a.test", ip("192.0.2.1"))
	l := n.locator("", "a.test:1")
	l.stragglerWait = stragglerWait
	l.options.Resolvers = func() []netmon.Resolver { return []netmon.Resolver{{Addr: deadServer}, {Addr: liveServer}} }
	finds(t, l, "[192.0.2.1:1]")
}

func TestNAT64(t *testing.T) {
	n := newNetwork(t)
	l := n.locator("", "192.0.2.33:1")
	n.has6 = false
	finds(t, l, "[192.0.2.33:1]")
	if askers := n.Askers("ipv4only.arpa"); len(askers) > 0 {
		t.Error("a literal on an IPv4 network needs no query")
	}
	n.has4, n.has6 = false, true
	finds(t, l, "[[64:ff9b::c000:221]:1 192.0.2.33:1]")
	n.Set("ipv4only.arpa", ip("2001:db8:64::192.0.0.170"), ip("2001:db8:64::192.0.0.171"), ip("2001:db8::bad"))
	finds(t, l, "[[2001:db8:64::c000:221]:1 192.0.2.33:1]")
}

// The addresses are the examples of RFC 6052, section 2.4.
func TestEveryNAT64PrefixLength(t *testing.T) {
	for text, want := range map[string]string{
		"2001:db8::/32":         "2001:db8:c000:221::",
		"2001:db8:100::/40":     "2001:db8:1c0:2:21::",
		"2001:db8:122::/48":     "2001:db8:122:c000:2:2100::",
		"2001:db8:122:300::/56": "2001:db8:122:3c0:0:221::",
		"2001:db8:122:344::/64": "2001:db8:122:344:c0:2:2100:0",
		"2001:db8:122:344::/96": "2001:db8:122:344::192.0.2.33",
	} {
		prefix := netip.MustParsePrefix(text)
		if got := embed(prefix, ip("192.0.2.33")); got != ip(want) {
			t.Errorf("%s: embedded as %s, want %s", prefix, got, want)
		}
		if got := nat64Prefixes([]netip.Addr{embed(prefix, wellKnownIPv4[0])}); !slices.Equal(got, []netip.Prefix{prefix}) {
			t.Errorf("%s: discovered as %v", prefix, got)
		}
	}
}

func TestTheLastAddressOutlivesDNSButNotItsEndpoint(t *testing.T) {
	n, dir := newNetwork(t), t.TempDir()
	n.Set("a.test", ip("192.0.2.1"), ip("2001:db8::1"))
	l := n.locator(dir, "a.test:1")
	finds(t, l, "[[2001:db8::1]:1 192.0.2.1:1]")
	if err := l.Remember(netip.MustParseAddrPort("192.0.2.1:1")); err != nil {
		t.Fatal(err)
	}

	n.Set("a.test")
	l = n.locator(dir, "a.test:1")
	if got := fmt.Sprint(l.Known()); got != "[192.0.2.1:1 [2001:db8::1]:1]" {
		t.Errorf("known after a restart: %s", got)
	}
	finds(t, l, "[[2001:db8::1]:1 192.0.2.1:1]")
	n.Set("a.test", ip("10.0.0.1")) // A captive portal's answer.
	finds(t, l, "[10.0.0.1:1 192.0.2.1:1]")

	if got, err := n.locator(dir, "b.test:1").Lookup(t.Context()); err == nil {
		t.Errorf("another endpoint found %v", got)
	}
}

// memoryV1 must stay readable in every release.
const memoryV1 = `{"version":1,"endpoint":"a.test:1","address":"192.0.2.1:1","answers":["2001:db8::1","192.0.2.1"],"added_later":1}`

func TestSavedFiles(t *testing.T) {
	n := newNetwork(t)
	for text, want := range map[string]string{memoryV1: "[192.0.2.1:1 [2001:db8::1]:1]", memoryV1[:40]: "[]", "": "[]"} {
		dir := t.TempDir()
		if err := os.WriteFile(filepath.Join(dir, "last-relay.json"), []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
		if got := fmt.Sprint(n.locator(dir, "a.test:1").Known()); got != want {
			t.Errorf("%q gave %s, want %s", text, got, want)
		}
	}
}

func FuzzMemory(f *testing.F) {
	f.Add([]byte(memoryV1))
	f.Fuzz(func(t *testing.T, data []byte) {
		m := parseMemory(data)
		l := &Locator{last: m, endpoints: []endpoint{{addresses: m.Answers, port: 1}}, routable: netip.Addr.Is6}
		if known := l.Known(); slices.ContainsFunc(known, func(a netip.AddrPort) bool { return !a.IsValid() }) {
			t.Errorf("offered %v", known)
		}
	})
}

func TestAPortalOnOneLinkDoesNotHideTheAnswerOnAnother(t *testing.T) {
	hotel, phone := newNetwork(t), newNetwork(t)
	hotel.Set("a.test", ip("10.5.0.1"))
	phone.Set("a.test", ip("192.0.2.1"))
	l := phone.locator("", "a.test:1")
	l.options.Resolvers = func() []netmon.Resolver {
		return []netmon.Resolver{{Addr: liveServer, Link: netmon.Link{Name: "wlan0"}}, {Addr: liveServer, Link: netmon.Link{Name: "usb0"}}}
	}
	l.dial = func(ctx context.Context, link netmon.Link, kind string, _ netip.AddrPort) (net.Conn, error) {
		return new(net.Dialer).DialContext(ctx, kind, map[string]*network{"wlan0": hotel, "usb0": phone}[link.Name].live.String())
	}
	finds(t, l, "[10.5.0.1:1 192.0.2.1:1]")
}
