package hostplan

import (
	"math"
	"slices"
	"time"

	"github.com/google/nftables"
	"github.com/google/nftables/expr"
	"golang.org/x/sys/unix"

	"sprouttunnel/internal/nft"
)

// The relay's NAT maps a client's UDP port the same way to every destination
// (RFC 4787, REQ-1), which peer-to-peer calls rely on. Linux reuses a mapping by
// itself, unless another flow already has the same addresses and ports. The
// rules here remove the three sources of such flows: a far end that sends
// first, another client on the same port, and a server of the relay's own.

// portLease is how long an idle port stays with its client (RFC 4787, REQ-5).
const portLease = 2 * time.Minute

// portHolders lists, for one family, the client sockets whose port the NAT keeps.
type portHolders struct {
	nft.LeaseSet
	family, key nft.Clause
}

func newPortHolders(name string, family nft.Clause, address nftables.SetDatatype, offset uint32) *portHolders {
	return &portHolders{
		nft.LeaseSet{Name: name, KeyType: nftables.MustConcatSetType(address, nftables.TypeInetService), Lease: portLease}, family,
		nft.Clause{
			&expr.Payload{DestRegister: 1, Base: expr.PayloadBaseNetworkHeader, Offset: offset, Len: address.Bytes},
			&expr.Payload{DestRegister: unix.NFT_REG32_00 + address.Bytes/4, Base: expr.PayloadBaseTransportHeader, Len: 2},
		},
	}
}

func (r relayRules) translation() []*nft.Chain {
	taken := &nft.LeaseSet{Name: "taken-ports", KeyType: nftables.TypeInetService, Lease: portLease}
	for _, p := range slices.Compact(slices.Sorted(slices.Values(append(slices.Clone(r.UDPServers), r.ListenPort)))) {
		taken.Permanent = append(taken.Permanent, nftables.SetElement{Key: nft.Network16(p)})
	}
	source := nft.Clause{nft.TransportField(0, 2)}
	leaving := slices.Concat(nft.InOn(r.Interface), nft.Not(nft.OutOn(r.Interface)))

	nat := nft.NatChain("nat", nftables.ChainHookPostrouting, nftables.ChainPriorityNATSource)
	claim, guard := nft.Postrouting("nat-claim", *nat.Priority-1), nft.Postrouting("nat-guard", *nat.Priority+1)
	claim.Sets = []*nft.LeaseSet{taken}
	// Whoever comes second to a port gets one from the other half of the range. A
	// random mapping would differ for each destination.
	const half = 1 << 15
	low := &nft.Chain{Name: "nat-to-low-port", MasqueradeTo: &nft.PortRange{First: 1024, Last: half - 1}}
	high := &nft.Chain{Name: "nat-to-high-port", MasqueradeTo: &nft.PortRange{First: half, Last: math.MaxUint16}}
	move := func(match nft.Clause) {
		nat.Add(match, nft.FromPort(*high.MasqueradeTo), nft.Jump(low.Name))
		nat.Add(match, nft.Jump(high.Name))
	}
	var chains []*nft.Chain
	if !r.NoSocketLookup {
		servers := newHostServers()
		chains = append(r.guardServers(), r.findServers(servers))
		for _, s := range servers {
			move(slices.Concat(leaving, s.protocol, s.Has(source)))
			guard.Add(leaving, s.protocol, nft.Not(nft.IsConfirmed()), s.Has(source), nft.Drop())
		}
	}
	for _, holders := range []*portHolders{
		newPortHolders("port-holders4", nft.IPv4(), nftables.TypeIPAddr, 12),
		newPortHolders("port-holders6", nft.IPv6(), nftables.TypeIP6Addr, 8),
	} {
		claim.Sets = append(claim.Sets, &holders.LeaseSet)
		datagram := slices.Concat(leaving, holders.family, nft.UDP())
		claim.Add(datagram, holders.Has(holders.key), holders.Renew(holders.key), nft.Accept())
		claim.Add(datagram, taken.Lacks(source), holders.Renew(holders.key), taken.Renew(source))

		move(slices.Concat(datagram, taken.Has(source), holders.Lacks(holders.key)))
	}
	nat.Add(leaving, nft.Masquerade())

	// The kernel may still pick the tunnel's own port, with which a client would get
	// the datagrams of any other whose address it had written to. Dropping the first
	// packet undoes the choice.
	guard.Add(leaving, nft.UDP(), nft.FromPort(nft.Port(r.ListenPort)), nft.IsNew(), nft.Drop())
	guard.Add(leaving, nft.UDP(), taken.Renew(source))
	chains = append(chains, claim, low, high, nat, guard)
	if !r.NoSocketLookup {
		chains = append(chains, r.unsolicited(taken))
	}
	return chains
}

// unsolicited refuses a datagram for a closed port before connection tracking
// records it. It runs after other firewalls, so that their silence stays silence.
func (r relayRules) unsolicited(taken *nft.LeaseSet) *nft.Chain {
	c := nft.FilterChain("unsolicited", nftables.ChainHookInput)
	c.Priority = nftables.ChainPriorityRef(*nftables.ChainPriorityNATSource + 1)
	destination := nft.Clause{nft.TransportField(2, 2)}
	first := slices.Concat(nft.UDP(), nft.IsNew(), nft.Not(nft.InOn("lo")), nft.Not(nft.InOn(r.Interface)), nft.RouteType(unix.RTN_LOCAL))
	c.Add(first, nft.HasSocket(), taken.Renew(destination), nft.Accept())
	c.Add(first, taken.Has(destination), nft.Drop()) // An error could end the far end's attempt.
	c.Add(first, nft.Reject(unix.NFT_REJECT_ICMPX_PORT_UNREACH))
	return c
}
