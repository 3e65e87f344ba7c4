package hostnet

import (
	"net/netip"

	"github.com/google/nftables"
	"github.com/google/nftables/expr"
)

// A client that is lent a server's port, and writes from it to someone, gets
// what that someone sends to the server (CVE-2021-3773). The kernel announces
// no new socket, so the rules here look one up for each new connection.

// serverMark carries the result of a socket lookup across connection tracking, and no further.
const serverMark = Mark + 3

// hostServers holds, for one protocol, the ports on which the host was found to have a server.
type hostServers struct {
	leaseSet
	protocol clause
}

func newHostServers() []*hostServers {
	return []*hostServers{
		{leaseSet{name: "udp-servers", keyType: nftables.TypeInetService}, udp()},
		{leaseSet{name: "tcp-servers", keyType: nftables.TypeInetService}, tcp()},
	}
}

// findServers notes a new connection's source port if the host has a server
// there. nftables looks a socket up only by destination, so the chain points the
// packet at that port of each address, and then restores it.
func (r relayRules) findServers(servers []*hostServers) *chain {
	c := prerouting("find-servers", *nftables.ChainPriorityConntrack+1)
	c.unreadable = true
	c.add(not(inOn(r.device.name)), accept())
	c.add(isConfirmed(), accept())
	c.add(not(isNew()), accept())
	source := clause{transportField(0, 2)}
	for _, s := range servers {
		c.sets = append(c.sets, &s.leaseSet)
		c.add(s.protocol, source, writeDestinationPort())
		c.add(s.protocol, hasSocket(), s.renew(source))
		for _, own := range r.uplinkAddresses {
			c.add(sameFamily(own), s.protocol, constant(own.AsSlice()), writeDestination(own), hasSocket(), s.renew(source))
		}
		for _, family := range []netip.Addr{netip.IPv4Unspecified(), netip.IPv6Unspecified()} {
			c.add(sameFamily(family), s.protocol, original(expr.CtKeyDST), writeDestination(family))
		}
		c.add(s.protocol, original(expr.CtKeyPROTODST), writeDestinationPort())
	}
	return c
}

// guardServers keeps from a client the datagrams for a server that started after
// the port was lent. The lookup comes before connection tracking, after which it
// would look for the client's own port.
func (r relayRules) guardServers() []*chain {
	before, after := prerouting("note-server", *nftables.ChainPriorityConntrack-1), prerouting("guard-server", *nftables.ChainPriorityConntrack+1)
	before.add(udp(), not(toPort(port(r.ListenPort))), not(inOn(r.device.name)), marked(0), hasSocket(), setMarkTo(serverMark))
	after.unreadable = true
	after.add(not(marked(serverMark)), accept())
	after.add(setMarkTo(0))
	for _, subnet := range r.device.addresses {
		after.add(isReply(), isMasqueraded(), startedFrom(subnet), drop())
	}
	return []*chain{before, after}
}

func prerouting(name string, priority nftables.ChainPriority) *chain {
	c := filterChain(name, nftables.ChainHookPrerouting)
	c.priority = &priority
	return c
}

func original(key expr.CtKey) clause { return clause{&expr.Ct{Key: key, Register: 1}} }

// startedFrom matches by the source of a connection's first packet.
func startedFrom(p netip.Prefix) clause {
	match := from(p)
	match[len(sameFamily(p.Addr()))] = original(expr.CtKeySRC)[0]
	return match
}

func writeDestinationPort() clause {
	return clause{&expr.Payload{OperationType: expr.PayloadWrite, SourceRegister: 1, Base: expr.PayloadBaseTransportHeader, Offset: 2, Len: 2}}
}

// writeDestination leaves the checksums alone.
func writeDestination(family netip.Addr) clause {
	write := &expr.Payload{OperationType: expr.PayloadWrite, SourceRegister: 1, Base: expr.PayloadBaseNetworkHeader, Offset: 24, Len: 16}
	if family.Is4() {
		write.Offset, write.Len = 16, 4
	}
	return clause{write}
}
