package hostplan

import (
	"net/netip"
	"slices"

	"sprouttunnel/internal/inet"
	"sprouttunnel/internal/netmon"
	"sprouttunnel/internal/nft"
	ippacket "sprouttunnel/internal/packet"
)

// A Treatment is what a Program's traffic gets.
type Treatment string

// The treatments.
const (
	// Direct stays outside the tunnel, unless there is a kill switch.
	Direct Treatment = "direct"
	// Exempt stays outside even then.
	Exempt Treatment = "exempt"
	// Background has the lower-effort DSCP inside the tunnel.
	Background Treatment = "background"
)

// A Program is the processes of a cgroup (version 2) and of those below it.
type Program struct {
	// Cgroup is its ID, and Level its depth below the root.
	Cgroup    uint64    `json:"cgroup"`
	Level     uint32    `json:"level"`
	Treatment Treatment `json:"treatment"`
}

func (p Program) match() nft.Clause { return nft.InCgroup(p.Cgroup, p.Level) }

// directPrograms lists those that now go outside the tunnel.
func (r clientRules) directPrograms() []Program {
	return slices.DeleteFunc(slices.Clone(r.Programs), func(p Program) bool {
		return r.Stopped || p.Treatment != Exempt && (p.Treatment != Direct || r.killSwitch)
	})
}

// programChains mark a direct program's new connection. Its socket has the tunnel's
// address by then, so the connection is also masqueraded.
func (r clientRules) programChains() []*nft.Chain {
	if len(r.directPrograms()) == 0 {
		return nil
	}
	pick := &nft.Chain{Name: programsChain}
	for _, p := range r.subnets {
		pick.Add(nft.To(p), nft.Return())
	}
	if r.DirectDNSPort != 0 {
		for _, query := range queries() {
			pick.Add(query, nft.Return())
		}
	}
	for _, p := range r.directPrograms() {
		for _, own := range r.addresses {
			// Otherwise the program would wait in vain, and not try the other family.
			if !r.hasDefaultRoute(own.Addr()) {
				pick.Refuse(nft.NoRoute, nft.SameFamily(own.Addr()), nft.OutOn(r.tunnel), p.match())
			}
		}
		mark := uint32(directMark)
		if p.Treatment == Exempt {
			mark = exemptMark
		}
		pick.Add(p.match(), nft.MarkConnection(mark))
	}
	return []*nft.Chain{pick}
}

const programsChain = "direct-programs"

func (r clientRules) hasDefaultRoute(family netip.Addr) bool {
	return slices.ContainsFunc(r.host.Routes, func(route netmon.Route) bool {
		return inet.IsDefault(route.Prefix) && route.Prefix.Addr().Is4() == family.Is4()
	})
}

// notePrograms covers the links too, so that a connection outlasts a pause in which it began.
func (r clientRules) notePrograms(c *nft.Chain) {
	if len(r.directPrograms()) == 0 {
		return
	}
	for _, name := range append([]string{r.tunnel}, r.uplinks...) {
		c.Add(nft.Not(nft.IsConfirmed()), nft.OutOn(name), nft.Jump(programsChain))
	}
}

func (r clientRules) translatePrograms(c *nft.Chain) {
	if len(r.directPrograms()) == 0 {
		return
	}
	for _, p := range r.addresses {
		c.Add(nft.Marked(outsideMark), nft.From(inet.Single(p.Addr())), nft.Not(nft.OutOn(r.tunnel)), nft.Masquerade())
	}
}

func (r clientRules) markBackground(output *nft.Chain) {
	for _, p := range r.Programs {
		if p.Treatment == Background && !r.Stopped {
			for _, own := range r.addresses {
				output.Add(nft.OutOn(r.tunnel), p.match(), nft.SetDSCP(own.Addr(), ippacket.LowerEffort))
			}
		}
	}
}
