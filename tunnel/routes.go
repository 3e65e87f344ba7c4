package tunnel

import (
	"net/netip"
	"slices"
)

// A routeTable finds the peer that owns an inner address. Prefixes never
// overlap, and few lengths are in use, so it makes one map lookup for each
// length. It does not change once the loops can see it.
type routeTable struct {
	owners map[netip.Prefix]*peer
	// The prefix lengths in use in each family.
	lengths4, lengths6 []int
}

func (t *routeTable) add(prefix netip.Prefix, p *peer) {
	if t.owners == nil {
		t.owners = map[netip.Prefix]*peer{}
	}
	t.owners[prefix.Masked()] = p
	if lengths := t.lengths(prefix.Addr()); !slices.Contains(*lengths, prefix.Bits()) {
		*lengths = append(*lengths, prefix.Bits())
	}
}

func (t *routeTable) lengths(addr netip.Addr) *[]int {
	if addr.Is4() {
		return &t.lengths4
	}
	return &t.lengths6
}

// owner returns the peer that has addr, or nil.
func (t *routeTable) owner(addr netip.Addr) *peer {
	for _, bits := range *t.lengths(addr) {
		prefix, _ := addr.Prefix(bits) // the length suits the family
		if p := t.owners[prefix]; p != nil {
			return p
		}
	}
	return nil
}
