package hostnet

import (
	"math"
	"slices"
	"time"

	"github.com/google/nftables"
	"github.com/google/nftables/expr"
	"golang.org/x/sys/unix"
)

// The relay's NAT maps a client's UDP port the same way to every destination
// (RFC 4787, REQ-1), which peer-to-peer calls rely on. Linux reuses a mapping by
// itself, unless another flow already has the same addresses and ports. The
// rules here remove the three sources of such flows: a far end that sends
// first, another client on the same port, and a server of the relay's own.

// portLease is how long an idle port stays with its client (RFC 4787, REQ-5).
const portLease = 2 * time.Minute

// A leaseSet is an nftables set that rules fill, and whose entries expire.
type leaseSet struct {
	name    string
	keyType nftables.SetDatatype
	// permanent entries are there from the start.
	permanent []nftables.SetElement
}

func (s *leaseSet) addTo(conn *nftables.Conn, table *nftables.Table) error {
	const entries = 1 << 16 // One for each port.
	return conn.AddSet(&nftables.Set{Table: table, Name: s.name, KeyType: s.keyType, Dynamic: true, HasTimeout: true, Size: entries}, s.permanent)
}

func (s *leaseSet) has(key clause) clause {
	return slices.Concat(key, clause{&expr.Lookup{SourceRegister: 1, SetName: s.name}})
}

func (s *leaseSet) lacks(key clause) clause {
	return slices.Concat(key, clause{&expr.Lookup{SourceRegister: 1, SetName: s.name, Invert: true}})
}

func (s *leaseSet) renew(key clause) clause {
	return slices.Concat(key, clause{&expr.Dynset{SrcRegKey: 1, SetName: s.name, Operation: unix.NFT_DYNSET_OP_UPDATE, Timeout: portLease}})
}

// portHolders lists, for one family, the client sockets whose port the NAT keeps.
type portHolders struct {
	leaseSet
	family, key clause
}

func newPortHolders(name string, family clause, address nftables.SetDatatype, offset uint32) *portHolders {
	return &portHolders{
		leaseSet{name: name, keyType: nftables.MustConcatSetType(address, nftables.TypeInetService)}, family,
		clause{
			&expr.Payload{DestRegister: 1, Base: expr.PayloadBaseNetworkHeader, Offset: offset, Len: address.Bytes},
			&expr.Payload{DestRegister: unix.NFT_REG32_00 + address.Bytes/4, Base: expr.PayloadBaseTransportHeader, Len: 2},
		},
	}
}

func (r relayRules) translation() []*chain {
	taken := &leaseSet{name: "taken-ports", keyType: nftables.TypeInetService}
	for _, p := range slices.Compact(slices.Sorted(slices.Values(append(slices.Clone(r.serverPorts), r.ListenPort)))) {
		taken.permanent = append(taken.permanent, nftables.SetElement{Key: network16(p)})
	}
	source := clause{transportField(0, 2)}
	leaving := slices.Concat(inOn(r.device.name), not(outOn(r.device.name)))

	nat := natChain("nat", nftables.ChainHookPostrouting, nftables.ChainPriorityNATSource)
	claim, guard := postrouting("nat-claim", *nat.priority-1), postrouting("nat-guard", *nat.priority+1)
	claim.sets = []*leaseSet{taken}
	// Whoever comes second to a port gets one from the other half of the range. A
	// random mapping would differ for each destination.
	const half = 1 << 15
	low := &chain{name: "nat-to-low-port", masqueradeTo: &portRange{1024, half - 1}}
	high := &chain{name: "nat-to-high-port", masqueradeTo: &portRange{half, math.MaxUint16}}
	move := func(match clause) {
		nat.add(match, fromPort(*high.masqueradeTo), jump(low.name))
		nat.add(match, jump(high.name))
	}
	var chains []*chain
	if !r.noSocketLookup {
		servers := newHostServers()
		chains = append(r.guardServers(), r.findServers(servers))
		for _, s := range servers {
			move(slices.Concat(leaving, s.protocol, s.has(source)))
			guard.add(leaving, s.protocol, not(isConfirmed()), s.has(source), drop())
		}
	}
	for _, holders := range []*portHolders{
		newPortHolders("port-holders4", ipv4(), nftables.TypeIPAddr, 12),
		newPortHolders("port-holders6", ipv6(), nftables.TypeIP6Addr, 8),
	} {
		claim.sets = append(claim.sets, &holders.leaseSet)
		datagram := slices.Concat(leaving, holders.family, udp())
		claim.add(datagram, holders.has(holders.key), holders.renew(holders.key), accept())
		claim.add(datagram, taken.lacks(source), holders.renew(holders.key), taken.renew(source))

		move(slices.Concat(datagram, taken.has(source), holders.lacks(holders.key)))
	}
	nat.add(leaving, masquerade())

	// The kernel may still pick the tunnel's own port, with which a client would get
	// the datagrams of any other whose address it had written to. Dropping the first
	// packet undoes the choice.
	guard.add(leaving, udp(), fromPort(port(r.ListenPort)), isNew(), drop())
	guard.add(leaving, udp(), taken.renew(source))
	chains = append(chains, claim, low, high, nat, guard)
	if !r.noSocketLookup {
		chains = append(chains, r.unsolicited(taken))
	}
	return chains
}

// unsolicited refuses a datagram for a closed port before connection tracking
// records it. It runs after other firewalls, so that their silence stays silence.
func (r relayRules) unsolicited(taken *leaseSet) *chain {
	c := filterChain("unsolicited", nftables.ChainHookInput)
	c.priority = nftables.ChainPriorityRef(*nftables.ChainPriorityNATSource + 1)
	destination := clause{transportField(2, 2)}
	first := slices.Concat(udp(), isNew(), not(inOn("lo")), not(inOn(r.device.name)), routeType(unix.RTN_LOCAL))
	c.add(first, hasSocket(), taken.renew(destination), accept())
	c.add(first, taken.has(destination), drop()) // An error could end the far end's attempt.
	c.add(first, reject(unix.NFT_REJECT_ICMPX_PORT_UNREACH))
	return c
}

func postrouting(name string, priority nftables.ChainPriority) *chain {
	c := filterChain(name, nftables.ChainHookPostrouting)
	c.priority = &priority
	return c
}

// hasSocket relies on the lookup, which ends the rule if it finds none.
func hasSocket() clause {
	return clause{&expr.Socket{Key: expr.SocketKeyTransparent, Register: 1}, compare(expr.CmpOpLte, []byte{1})}
}
