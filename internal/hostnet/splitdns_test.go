package hostnet

import (
	"fmt"
	"net/netip"
	"slices"
	"testing"
)

func TestANameGoesToTheServersOfItsLongestSearchDomain(t *testing.T) {
	var split SplitDNS
	split.plan.Store(&splitPlan{outside: addrs("192.168.1.1"), zones: findZones([][]byte{
		[]byte("search lan test\nnameserver 127.0.0.1\n"),
		[]byte("search Corp.Example.com. co.uk .\nnameserver 10.9.0.1\n"),
		[]byte("search lan example.com home.arpa corp.example.com\nnameserver 192.168.1.1\n"),
	}, func(netip.Addr) bool { return true })})
	for _, c := range [][2]string{
		{"printer.LAN.", "[192.168.1.1:53]"},
		{"lan.", "[192.168.1.1:53]"},
		{"nas.home.arpa.", "[192.168.1.1:53]"},
		{"app.test.", "[127.0.0.1:53]"},
		{"wiki.corp.example.com.", "[10.9.0.1:53]"},
		{"wlan.", "[]"},
		{"shop.co.uk.", "[]"},
		{"shop.co.uk.lan.", "[]"},
		{"shop.co.uk.corp.example.com.", "[10.9.0.1:53]"},
	} {
		if got := fmt.Sprint(split.ServersFor(c[0])); got != c[1] {
			t.Errorf("%s goes to %s, want %s", c[0], got, c[1])
		}
	}
}

func FuzzSearchDomains(f *testing.F) {
	f.Add([]byte("search lan . COM\ndomain a..b.\n"))
	f.Fuzz(func(t *testing.T, content []byte) {
		if domains := parseSearch(content); slices.Contains(domains, "") || slices.Contains(domains, "com") {
			t.Errorf("%q would draw every query", domains)
		}
	})
}
