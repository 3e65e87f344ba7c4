// Package inet converts and classifies IP addresses for the packages that read and change the host.
package inet

import (
	"net"
	"net/netip"
	"syscall"
)

// IPNet converts a prefix for netlink.
func IPNet(p netip.Prefix) *net.IPNet {
	return &net.IPNet{IP: p.Addr().AsSlice(), Mask: net.CIDRMask(p.Bits(), p.Addr().BitLen())}
}

// Addr is not valid for nil.
func Addr(ip net.IP) netip.Addr {
	addr, _ := netip.AddrFromSlice(ip)
	return addr.Unmap()
}

// Prefix is not valid for nil.
func Prefix(n *net.IPNet) netip.Prefix {
	if n == nil {
		return netip.Prefix{}
	}
	bits, _ := n.Mask.Size()
	return netip.PrefixFrom(Addr(n.IP), bits)
}

// Single returns the prefix that holds only addr.
func Single(addr netip.Addr) netip.Prefix { return netip.PrefixFrom(addr, addr.BitLen()) }

// Family returns AF_INET or AF_INET6.
func Family(addr netip.Addr) int {
	if addr.Is4() {
		return syscall.AF_INET
	}
	return syscall.AF_INET6
}

// FamilyName is as in the names of sysctls.
func FamilyName(family int) string {
	if family == syscall.AF_INET {
		return "ipv4"
	}
	return "ipv6"
}

// Like returns the address, among prefixes, in the family of other.
func Like(prefixes []netip.Prefix, other netip.Addr) (netip.Addr, bool) {
	for _, p := range prefixes {
		if p.Addr().Is4() == other.Is4() {
			return p.Addr(), true
		}
	}
	return netip.Addr{}, false
}

// Contains reports whether one of the prefixes holds addr.
func Contains(prefixes []netip.Prefix, addr netip.Addr) bool {
	for _, p := range prefixes {
		if p.Contains(addr) {
			return true
		}
	}
	return false
}

// IsDefault reports a default route, or a piece of one: no real network is so wide.
func IsDefault(p netip.Prefix) bool { return p.Bits() < 7 }

// IsPublic reports an address that may be anywhere on the Internet.
func IsPublic(addr netip.Addr) bool {
	return addr.IsGlobalUnicast() && !addr.IsPrivate() && !netip.MustParsePrefix("100.64.0.0/10").Contains(addr)
}

// Strangers stand for the Internet when asking for a route or tracing rules, one
// in each family. Firewalls would drop the documentation ranges as bogons.
var Strangers = []netip.Addr{netip.MustParseAddr("198.41.0.4"), netip.MustParseAddr("2001:503:ba3e::2:30")}
