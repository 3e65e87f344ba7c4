package hostplan

import (
	"math"
	"net/netip"
	"slices"

	"github.com/google/nftables"
	"github.com/google/nftables/expr"
	"golang.org/x/sys/unix"

	"sprouttunnel/internal/inet"
	"sprouttunnel/internal/nft"
)

// A Probe is a UDP port of ProbeAddress. A relay's table answers each at one
// point of a packet's way through its host, so a client can see how far its
// traffic gets without sending to a third party. The answer is ICMP's "protocol
// unreachable", which no firewall gives by default.
type Probe uint16

const (
	// ProbeArrival is answered before any firewall.
	ProbeArrival Probe = 9
	// ProbeResolver is answered there too, if the relay serves DNS.
	ProbeResolver Probe = 13
	// ProbeForwarding is answered once every firewall has agreed to forward it.
	ProbeForwarding Probe = 443
)

// ProbeAddress is the IPv4 dummy address (RFC 7600), which no host has.
var ProbeAddress = netip.AddrFrom4([4]byte{192, 0, 0, 8})

// probeChains are the relay's part.
func probeChains(tunnel string, servesDNS bool) []*nft.Chain {
	answer := func(p Probe) nft.Clause {
		const protocolUnreachable = 2
		return slices.Concat(nft.InOn(tunnel), nft.To(inet.Single(ProbeAddress)), nft.UDP(), nft.ToPort(nft.Port(uint16(p))),
			nft.Clause{&expr.Reject{Type: unix.NFT_REJECT_ICMP_UNREACH, Code: protocolUnreachable}})
	}
	first, last := nft.FilterChain("probe-arrival", nftables.ChainHookPrerouting), nft.FilterChain("probe-forwarding", nftables.ChainHookForward)
	first.Priority, last.Priority = nftables.ChainPriorityMangle, nftables.ChainPriorityRef(math.MaxInt16)
	first.Add(answer(ProbeArrival))
	if servesDNS {
		first.Add(answer(ProbeResolver))
	}
	last.Add(answer(ProbeForwarding))
	return []*nft.Chain{first, last}
}
