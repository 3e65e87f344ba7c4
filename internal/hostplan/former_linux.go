package hostplan

import (
	"github.com/google/nftables"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"sprouttunnel/internal/inet"
	"sprouttunnel/internal/nft"
)

// A connection has the tunnel's address, so it cannot follow a route that a
// reload has removed or excluded, or that has gone direct while the relay is down.
// It stays inside until it ends, and only new ones go direct.

// formerRules match no new connection, which has no source address or mark yet.
func (r clientRules) formerRules(family int) (rules []*netlink.Rule) {
	for _, p := range r.addresses {
		if inet.Family(p.Addr()) == family && len(r.FormerRoutes) > 0 {
			own, forwarded := NewRule(family, LastPriority, formerTable), NewRule(family, LastPriority, formerTable)
			own.Src, forwarded.Mark = inet.IPNet(inet.Single(p.Addr())), insideMark
			// Replies have the mark too, for the reverse-path filter, and must not turn back.
			replies := NewRule(family, LastPriority-1, unix.RT_TABLE_MAIN)
			replies.IifName, replies.Mark = r.tunnel, insideMark
			rules = append(rules, replies, own, forwarded)
		}
	}
	return rules
}

// formerChains mark the open connections of containers and shared devices, and
// keep the relay from opening new ones in the name of a removed route.
func (r clientRules) formerChains() []*nft.Chain {
	if len(r.FormerRoutes) == 0 {
		return nil
	}
	c := nft.Prerouting("former-routes", *nftables.ChainPriorityMangle+2)
	c.Add(nft.ConnectionMarked(insideMark), nft.SetMark(insideMark))
	c.Add(nft.Not(nft.InOn(r.tunnel)), nft.Accept())
	c.Add(nft.IsEstablished(), nft.Accept())
	for _, p := range r.prefixes {
		c.Add(nft.From(p), nft.Accept())
	}
	c.Add(nft.Drop())
	return []*nft.Chain{c}
}
