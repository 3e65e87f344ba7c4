package hostplan

import (
	"net/netip"
	"slices"
	"time"

	"github.com/google/nftables"
	"github.com/google/nftables/expr"

	"sprouttunnel/internal/inet"
	"sprouttunnel/internal/nft"
)

const (
	// LoopbackProbeInterval lets a NAT's change show before a connection's attempts run out.
	LoopbackProbeInterval = time.Second
	// loopbackMemory outlasts two lost probes.
	loopbackMemory = 7 * LoopbackProbeInterval / 2
)

// loopback lets clients use the relay's services by its public address, which the
// NAT in front of it may not turn round. While a probe shows that the NAT does,
// the rules stand aside, since only the NAT knows which machine each port leads to.
//
// The address is rewritten before connection tracking, not by NAT, so that another
// program's NAT can still pass the connection on to a container. One that no rule
// or socket takes gets the public address back: it may be for another machine there.
func (r relayRules) loopback() []*nft.Chain {
	own := r.host.Ways[inet.Strangers[0]].Source
	if !r.Public.IsValid() || !own.IsValid() || inet.IsPublic(own) || r.NoSocketLookup {
		return nil
	}
	arriving := nft.Prerouting("loopback-in", *nftables.ChainPriorityRaw)
	looped := &nft.LeaseSet{Name: "nat-loops-back", KeyType: nftables.TypeNFProto, Lease: loopbackMemory}
	family := nft.Clause{&expr.Meta{Key: expr.MetaKeyNFPROTO, Register: 1}}
	const udpHeader = 8
	probe := slices.Concat(nft.UDP(), nft.ToPort(nft.Port(r.ListenPort)),
		nft.Clause{nft.TransportField(udpHeader, uint32(len(r.LoopbackProbe))), nft.Compare(expr.CmpOpEq, r.LoopbackProbe[:])})
	arriving.Sets = []*nft.LeaseSet{looped}
	arriving.Add(probe, nft.Not(nft.FromHost()), looped.Renew(family)) // With its source unchanged, no answer would return.
	arriving.Add(probe, nft.Drop())
	arriving.Add(looped.Has(family), nft.Accept())
	leaving := nft.Postrouting("loopback-out", *nftables.ChainPriorityNATSource+100)
	for _, transport := range nft.Transports() {
		arriving.Add(nft.InOn(r.Interface), nft.To(inet.Single(r.Public)), transport, nft.SetMark(loopbackMark), nft.RewriteIPv4(false, own))
		leaving.Add(nft.OutOn(r.Interface), nft.ConnectionMarked(loopbackMark), nft.From(inet.Single(own)), transport, nft.RewriteIPv4(true, r.Public))
	}
	remember := nft.Prerouting("loopback-mark", *nftables.ChainPriorityConntrack+1)
	remember.Add(nft.Marked(loopbackMark), nft.SetMark(0), nft.MarkConnection(loopbackMark))
	onward := nft.NatChain("loopback-onward", nftables.ChainHookPrerouting, nftables.ChainPriorityRef(*nftables.ChainPriorityNATDest+100))
	onward.Add(nft.Not(nft.ConnectionMarked(loopbackMark)), nft.Accept())
	onward.Add(nft.HasSocket(), nft.Accept())
	onward.Add(nft.IPv4(), nft.RedirectTo(netip.AddrPortFrom(r.Public, 0)))
	return []*nft.Chain{arriving, remember, onward, leaving}
}
