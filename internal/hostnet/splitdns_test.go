package hostnet

import (
	"fmt"
	"net/netip"
	"testing"

	"sprouttunnel/internal/hostplan"
	"sprouttunnel/internal/netmon"
)

func TestANameGoesToTheServersOfItsLongestSearchDomain(t *testing.T) {
	var split SplitDNS
	host := &netmon.Picture{
		Interfaces: []netmon.Interface{{Name: "wlan0", Index: 2}},
		Routes: []netmon.Route{
			{Prefix: netip.MustParsePrefix("0.0.0.0/0"), Interface: "wlan0"}, {Prefix: netip.MustParsePrefix("10.9.0.0/24"), Interface: "wg0"},
			{Prefix: netip.MustParsePrefix("192.168.1.0/24"), Interface: "wlan0"},
		},
		ResolvConfs: [][]byte{
			[]byte("search lan test\nnameserver 127.0.0.1\n"),
			[]byte("search Corp.Example.com. co.uk .\nnameserver 10.9.0.1\n"),
			[]byte("search lan example.com home.arpa corp.example.com\nnameserver 192.168.1.1\n"),
		},
	}
	client := hostplan.Client{Interface: "sprout0", DNS: addrs("198.19.64.1")}
	split.plan.Store(&client.Plan(host, hostplan.State{Resolver: hostplan.Resolver{Mode: hostplan.DNSFile}}).Split)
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
