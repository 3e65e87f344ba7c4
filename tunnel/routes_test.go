package tunnel

import (
	"net/netip"
	"testing"

	"sprouttunnel/internal/packet"
)

func TestRouteTable(t *testing.T) {
	var table routeTable
	host, site := new(peer), new(peer)
	for prefix, p := range map[string]*peer{"10.0.0.2/32": host, "10.0.0.8/29": site, "fd00::2/128": host, "fd00::100/120": site} {
		table.add(netip.MustParsePrefix(prefix), p)
	}
	for addr, want := range map[string]*peer{
		"10.0.0.2": host, "10.0.0.3": nil, "10.0.0.15": site, "10.0.0.16": nil,
		"fd00::2": host, "fd00::1ff": site, "::ffff:10.0.0.2": nil,
	} {
		if got := table.owner(netip.MustParseAddr(addr)); got != want {
			t.Errorf("%s belongs to %p, want %p", addr, got, want)
		}
	}
}

func FuzzRouting(f *testing.F) {
	id := newIdentity(1)
	f.Add(udpPacket(server4, id.ip4, 40, 0))
	f.Add(udpPacket(server6, id.ip6, 60, 0))
	f.Add(udpPacket(server6, id.ip6, 60, 0)[:39])
	f.Add([]byte{})
	var r peerTable
	r.add(new(peer), id.Peer)
	f.Fuzz(func(t *testing.T, inner []byte) {
		_, destination := packet.Addresses(inner)
		if routed := r.routes.owner(destination) != nil; routed != (destination == id.ip4 || destination == id.ip6) {
			t.Errorf("routed to %s: %t", destination, routed)
		}
	})
}
