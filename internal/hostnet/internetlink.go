package hostnet

import (
	"math"
	"net"
	"net/netip"
	"slices"

	"github.com/vishvananda/netlink"
)

// strangers stand for the Internet in probes. The documentation ranges would not
// do, since firewalls drop those as bogons.
var strangers = []netip.Addr{netip.MustParseAddr("198.41.0.4"), netip.MustParseAddr("2001:503:ba3e::2:30")}

// An internetLink is an interface to the Internet, our address there, and a host beyond it.
type internetLink struct {
	link          net.Interface
	own, stranger netip.Addr
}

func strangerLike(addr netip.Addr) netip.Addr {
	if addr.Is4() {
		return strangers[0]
	}
	return strangers[1]
}

func findInternetLink(family netip.Addr) (internetLink, bool) {
	stranger := strangerLike(family)
	route, ok := routeTo(stranger)
	if !ok || !route.Src.IsGlobalUnicast() {
		return internetLink{}, false
	}
	link, err := net.InterfaceByIndex(route.LinkIndex)
	if err != nil {
		return internetLink{}, false
	}
	return internetLink{*link, toAddr(route.Src), stranger}, true
}

// findEntrances returns the ways in from the Internet, at least one: the public
// addresses that are the host's own, or else the uplinks.
func findEntrances(public []netip.Addr) (entrances []internetLink) {
	addresses, _ := listAddresses() // The uplinks will do.
	for _, own := range public {
		if i := slices.IndexFunc(addresses, func(a netlink.Addr) bool { return toAddr(a.IP) == own }); i >= 0 {
			if link, err := net.InterfaceByIndex(addresses[i].LinkIndex); err == nil && link.Flags&net.FlagLoopback == 0 {
				entrances = append(entrances, internetLink{*link, own, strangerLike(own)})
			}
		}
	}
	if len(entrances) > 0 {
		return entrances
	}
	for _, stranger := range strangers {
		if u, ok := findInternetLink(stranger); ok {
			entrances = append(entrances, u)
		}
	}
	if len(entrances) == 0 {
		return []internetLink{{net.Interface{Name: "?", Index: math.MaxInt32}, netip.IPv4Unspecified(), strangers[0]}}
	}
	return entrances
}
