package netmon

import (
	"net/netip"
	"slices"
	"testing"
)

func TestAnImplausiblyWideLANIsNotConnected(t *testing.T) {
	lan := Route{Prefix: netip.MustParsePrefix("10.0.0.0/8"), Interface: "wlan0"}
	p := Picture{Routes: []Route{
		lan,
		{Prefix: netip.MustParsePrefix("128.0.0.0/1"), Interface: "wlan0"},
		{Prefix: netip.MustParsePrefix("2000::/3"), Interface: "wlan0"},
		{Prefix: netip.MustParsePrefix("192.0.2.0/24"), Interface: "wlan0", Gateway: netip.MustParseAddr("10.0.0.1")},
	}}
	if got := p.Connected(); !slices.Equal(got, []Route{lan}) {
		t.Errorf("got %v", got)
	}
}
