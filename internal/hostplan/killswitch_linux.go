package hostplan

import (
	"time"

	"github.com/google/nftables"
	"github.com/google/nftables/expr"

	"sprouttunnel/internal/nft"
)

// KillSwitchChain keeps its name, by which every release finds a kill switch.
const KillSwitchChain = "kill-switch"

// blockLeaks is the kill switch. It mirrors the routing rules: the longest
// prefix decides, and the tunnel wins a tie.
func (r clientRules) blockLeaks() []*nft.Chain {
	c := &nft.Chain{Name: KillSwitchChain}
	c.Add(nft.OutOn(r.tunnel), nft.Accept())
	c.Add(nft.InOn(r.tunnel), nft.Accept())
	c.Add(nft.OutOn("lo"), nft.Accept())
	c.Add(nft.Marked(outsideMark), nft.Accept())
	c.Add(nft.Marked(pauseMark), nft.Accept())
	c.Add(nft.NeighbourDiscovery(), nft.Accept())
	for _, name := range r.nested() {
		c.Add(nft.OutOn(name), nft.Accept())
	}
	if len(r.dns) > 0 {
		r.blockLookups(c)
	}
	for _, p := range onLink {
		c.Add(nft.To(p), nft.Accept())
	}
	c.Add(nft.To(linkLocal6), nft.Accept())
	for bits := 128; bits >= 0; bits-- {
		for _, p := range r.prefixes {
			if p.Bits() == bits {
				c.Add(nft.To(p), nft.Jump(string(Leak)))
			}
		}
		for _, p := range r.excluded {
			if p.Bits() == bits {
				c.Add(nft.To(p), nft.Accept())
			}
		}
		for _, lan := range r.connected {
			if lan.Prefix.Bits() == bits {
				c.Add(nft.OutOn(lan.Interface), nft.To(lan.Prefix), nft.Accept())
			}
		}
	}
	return []*nft.Chain{refusal(Leak), c}
}

// A Refusal is a reason for which the client's table refuses traffic. It also names the chain that does so.
type Refusal string

const (
	// Leak is for what the kill switch keeps from leaving outside the tunnel.
	Leak Refusal = "refuse-leak"
	// WrongSource is for what would enter the tunnel from another address than the tunnel's.
	WrongSource Refusal = "refuse-source"
)

// RefusalMemory is how long the table remembers a destination that it refused.
const RefusalMemory = time.Minute

// Sets names the two that hold the refused destinations, of IPv4 and of IPv6.
func (r Refusal) Sets() [2]string { return [2]string{string(r) + "4", string(r) + "6"} }

// refusal notes each destination, so that doctor can name it.
func refusal(reason Refusal) *nft.Chain {
	c := &nft.Chain{Name: string(reason), Sets: []*nft.LeaseSet{
		{Name: reason.Sets()[0], KeyType: nftables.TypeIPAddr, Lease: RefusalMemory},
		{Name: reason.Sets()[1], KeyType: nftables.TypeIP6Addr, Lease: RefusalMemory},
	}}
	c.Add(nft.IPv4(), c.Sets[0].Renew(nft.Clause{&expr.Payload{DestRegister: 1, Base: expr.PayloadBaseNetworkHeader, Offset: 16, Len: 4}}))
	c.Add(nft.IPv6(), c.Sets[1].Renew(nft.Clause{&expr.Payload{DestRegister: 1, Base: expr.PayloadBaseNetworkHeader, Offset: 24, Len: 16}}))
	c.Refuse(nft.Prohibited)
	return c
}
