package hostnet

import (
	"net"
	"net/netip"

	"golang.org/x/sys/unix"
)

func toIPNet(p netip.Prefix) *net.IPNet {
	return &net.IPNet{IP: p.Addr().AsSlice(), Mask: net.CIDRMask(p.Bits(), p.Addr().BitLen())}
}

func toAddr(ip net.IP) netip.Addr {
	addr, _ := netip.AddrFromSlice(ip)
	return addr.Unmap()
}

func toPrefix(n *net.IPNet) netip.Prefix {
	if n == nil {
		return netip.Prefix{}
	}
	bits, _ := n.Mask.Size()
	return netip.PrefixFrom(toAddr(n.IP), bits)
}

func single(addr netip.Addr) netip.Prefix { return netip.PrefixFrom(addr, addr.BitLen()) }

func familyOf(addr netip.Addr) int {
	if addr.Is4() {
		return unix.AF_INET
	}
	return unix.AF_INET6
}

func familyName(family int) string {
	if family == unix.AF_INET {
		return "ipv4"
	}
	return "ipv6"
}

// addressLike returns the address, among prefixes, in the family of other.
func addressLike(prefixes []netip.Prefix, other netip.Addr) (netip.Addr, bool) {
	for _, p := range prefixes {
		if p.Addr().Is4() == other.Is4() {
			return p.Addr(), true
		}
	}
	return netip.Addr{}, false
}

func anyContains(prefixes []netip.Prefix, addr netip.Addr) bool {
	for _, p := range prefixes {
		if p.Contains(addr) {
			return true
		}
	}
	return false
}

// isDefault reports a default route, or a piece of one: no real network is so wide.
func isDefault(p netip.Prefix) bool { return p.Bits() < 7 }

// isPublic reports an address that may be anywhere on the Internet.
func isPublic(addr netip.Addr) bool {
	return addr.IsGlobalUnicast() && !addr.IsPrivate() && !netip.MustParsePrefix("100.64.0.0/10").Contains(addr)
}
