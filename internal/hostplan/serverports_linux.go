package hostplan

import (
	"net/netip"

	"github.com/google/nftables"
	"github.com/google/nftables/expr"

	"sprouttunnel/internal/nft"
)

// A client that is lent a server's port, and writes from it to someone, gets
// what that someone sends to the server (CVE-2021-3773). The kernel announces
// no new socket, so the rules here look one up for each new connection.

// hostServers holds, for one protocol, the ports on which the host was found to have a server.
type hostServers struct {
	nft.LeaseSet
	protocol nft.Clause
}

func newHostServers() []*hostServers {
	return []*hostServers{
		{nft.LeaseSet{Name: "udp-servers", KeyType: nftables.TypeInetService, Lease: portLease}, nft.UDP()},
		{nft.LeaseSet{Name: "tcp-servers", KeyType: nftables.TypeInetService, Lease: portLease}, nft.TCP()},
	}
}

// findServers notes a new connection's source port if the host has a server
// there. nftables looks a socket up only by destination, so the chain points the
// packet at that port of each address, and then restores it.
func (r relayRules) findServers(servers []*hostServers) *nft.Chain {
	c := nft.Prerouting("find-servers", *nftables.ChainPriorityConntrack+1)
	c.Unreadable = true
	c.Add(nft.Not(nft.InOn(r.Interface)), nft.Accept())
	c.Add(nft.IsConfirmed(), nft.Accept())
	c.Add(nft.Not(nft.IsNew()), nft.Accept())
	source := nft.Clause{nft.TransportField(0, 2)}
	for _, s := range servers {
		c.Sets = append(c.Sets, &s.LeaseSet)
		c.Add(s.protocol, source, nft.WriteDestinationPort())
		c.Add(s.protocol, nft.HasSocket(), s.Renew(source))
		for _, own := range r.uplinkAddresses() {
			c.Add(nft.SameFamily(own), s.protocol, nft.Constant(own.AsSlice()), nft.WriteDestination(own), nft.HasSocket(), s.Renew(source))
		}
		for _, family := range []netip.Addr{netip.IPv4Unspecified(), netip.IPv6Unspecified()} {
			c.Add(nft.SameFamily(family), s.protocol, nft.Original(expr.CtKeyDST), nft.WriteDestination(family))
		}
		c.Add(s.protocol, nft.Original(expr.CtKeyPROTODST), nft.WriteDestinationPort())
	}
	return c
}

// guardServers keeps from a client the datagrams for a server that started after
// the port was lent. The lookup comes before connection tracking, after which it
// would look for the client's own port.
func (r relayRules) guardServers() []*nft.Chain {
	before, after := nft.Prerouting("note-server", *nftables.ChainPriorityConntrack-1), nft.Prerouting("guard-server", *nftables.ChainPriorityConntrack+1)
	before.Add(nft.UDP(), nft.Not(nft.ToPort(nft.Port(r.ListenPort))), nft.Not(nft.InOn(r.Interface)), nft.Marked(0), nft.HasSocket(), nft.SetMark(serverMark))
	after.Unreadable = true
	after.Add(nft.Not(nft.Marked(serverMark)), nft.Accept())
	after.Add(nft.SetMark(0))
	for _, subnet := range r.Addresses {
		after.Add(nft.IsReply(), nft.IsMasqueraded(), nft.StartedFrom(subnet), nft.Drop())
	}
	return []*nft.Chain{before, after}
}
