package hostplan

import (
	"github.com/google/nftables"
	"github.com/google/nftables/expr"
	"golang.org/x/sys/unix"

	"sprouttunnel/internal/nft"
)

// bridgeChains serve a bridge that has the phone on one port. Devices on the
// others send straight to the phone, so their frames never meet a routing rule
// unless they are readdressed to this host.
func (r clientRules) bridgeChains() []*nft.Chain {
	bridge, _ := r.host.Interface(r.share)
	if bridge.Kind != "bridge" {
		return nil
	}
	divert := nft.Clause{
		&expr.Immediate{Register: 1, Data: []byte{unix.PACKET_HOST}},
		&expr.Meta{Key: expr.MetaKeyPKTTYPE, SourceRegister: true, Register: 1},
		&expr.Immediate{Register: 1, Data: bridge.Hardware},
		&expr.Payload{OperationType: expr.PayloadWrite, SourceRegister: 1, Base: expr.PayloadBaseLLHeader, Len: 6},
	}
	linkLocal := nft.FrameTo(linkLocal6)

	frames := &nft.Chain{Name: "divert"}
	frames.Add(nft.UDP(), nft.ToPort(nft.PortRange{First: 67, Last: 68}), nft.Accept()) // DHCP
	if len(r.dns) > 0 {
		for _, query := range queries() {
			frames.Add(query, linkLocal, nft.Drop()) // It cannot be routed, so the device asks its next server.
			frames.Add(query, divert, nft.Accept())
		}
	}
	frames.Add(linkLocal, nft.Accept())
	for _, lan := range r.connected {
		if lan.Interface == r.share {
			frames.Add(nft.FrameTo(lan.Prefix), nft.Accept())
		}
	}
	for _, p := range r.prefixes {
		frames.Add(nft.FrameTo(p), divert, nft.Accept())
	}

	const bridgeDestinationNAT = -300 // NF_BR_PRI_NAT_DST_BRIDGED
	arriving := nft.FilterChain("arriving", nftables.ChainHookPrerouting)
	arriving.Priority = nftables.ChainPriorityRef(bridgeDestinationNAT)
	for _, l := range r.host.Interfaces {
		if l.Master == bridge.Index {
			arriving.Add(nft.InOn(l.Name), nft.Meta(expr.MetaKeyPKTTYPE, unix.PACKET_OTHERHOST), nft.Jump(frames.Name))
		}
	}
	return []*nft.Chain{frames, arriving}
}
