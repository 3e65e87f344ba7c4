package firewall

import (
	"math"
	"net"
	"net/netip"
	"slices"

	"sprouttunnel/internal/inet"
	"sprouttunnel/internal/netmon"
)

// An internetLink is an interface to the Internet, our address there, and a host beyond it.
type internetLink struct {
	link          net.Interface
	own, stranger netip.Addr
}

func strangerLike(addr netip.Addr) netip.Addr {
	if addr.Is4() {
		return inet.Strangers[0]
	}
	return inet.Strangers[1]
}

func findInternetLink(host *netmon.Picture, family netip.Addr) (internetLink, bool) {
	stranger := strangerLike(family)
	way := host.Ways[stranger]
	return internetLink{findInterface(way.Interface), way.Source, stranger}, way.Source.IsGlobalUnicast()
}

// findEntrances returns the ways in from the Internet, at least one: the public
// addresses that are the host's own, or else the uplinks.
func findEntrances(host *netmon.Picture, public []netip.Addr) (entrances []internetLink) {
	for _, own := range public {
		if i := slices.IndexFunc(host.Interfaces, func(i netmon.Interface) bool { return slices.Contains(i.Addresses, own) }); i >= 0 {
			entrances = append(entrances, internetLink{findInterface(host.Interfaces[i].Name), own, strangerLike(own)})
		}
	}
	if len(entrances) > 0 {
		return entrances
	}
	for _, stranger := range inet.Strangers {
		if u, ok := findInternetLink(host, stranger); ok {
			entrances = append(entrances, u)
		}
	}
	if len(entrances) == 0 {
		return []internetLink{{net.Interface{Name: "?", Index: math.MaxInt32}, netip.IPv4Unspecified(), inet.Strangers[0]}}
	}
	return entrances
}
