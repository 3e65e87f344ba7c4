package firewall

import (
	"encoding/binary"
	"net"
	"slices"

	"github.com/google/nftables/expr"
	"github.com/google/nftables/xt"
	"golang.org/x/sys/unix"

	"sprouttunnel/internal/inet"
	"sprouttunnel/internal/nft"
)

// This file gives a probe's fields as rules see them; nil is one that it cannot know.

func (t *tracer) meta(key expr.MetaKey) []byte {
	switch key {
	case expr.MetaKeyIIFNAME:
		return nft.PaddedName(t.in.Name)
	case expr.MetaKeyOIFNAME:
		return nft.PaddedName(t.out.Name)
	case expr.MetaKeyIIF:
		return nft.Native32(uint32(t.in.Index))
	case expr.MetaKeyOIF:
		return nft.Native32(uint32(t.out.Index))
	case expr.MetaKeyNFPROTO:
		return []byte{byte(inet.Family(t.to.Addr()))}
	case expr.MetaKeyPROTOCOL:
		if t.to.Addr().Is4() {
			return nft.Network16(unix.ETH_P_IP)
		}
		return nft.Network16(unix.ETH_P_IPV6)
	case expr.MetaKeyL4PROTO:
		return []byte{t.protocol}
	case expr.MetaKeyPKTTYPE:
		return []byte{unix.PACKET_HOST}
	case expr.MetaKeyMARK:
		if !t.remarked {
			return nft.Native32(t.mark)
		}
	}
	return nil
}

func (p probe) state() uint32 {
	if p.reply {
		return expr.CtStateBitESTABLISHED
	}
	return expr.CtStateBitNEW
}

func (p probe) connection(key expr.CtKey) []byte {
	var direction byte
	var status uint32
	if p.reply {
		direction, status = 1, nft.StatusSeenReply|nft.StatusConfirmed
	}
	if p.redirected {
		status |= nft.StatusDestinationNAT
	}
	return map[expr.CtKey][]byte{
		expr.CtKeySTATE: nft.Native32(p.state()), expr.CtKeySTATUS: nft.Native32(status), expr.CtKeyDIRECTION: {direction},
	}[key]
}

func (p probe) tcpFlags() byte {
	if p.reply {
		return nft.TCPSYN | nft.TCPACK
	}
	return nft.TCPSYN
}

func (p probe) payload(e *expr.Payload) []byte {
	const hopLimit = 64
	var header []byte
	addresses := slices.Concat(p.from.Addr().AsSlice(), p.to.Addr().AsSlice())
	switch {
	case e.Base == expr.PayloadBaseTransportHeader:
		header = slices.Concat(nft.Network16(p.from.Port()), nft.Network16(p.to.Port()))
		if p.protocol == unix.IPPROTO_TCP {
			header = append(header, []byte{8: 0x50, 9: p.tcpFlags()}...)
		}
	case e.Base != expr.PayloadBaseNetworkHeader:
	case p.to.Addr().Is4():
		header = append([]byte{0: 0x45, 8: hopLimit, 9: p.protocol, 11: 0}, addresses...)
	default:
		header = append([]byte{0: 0x60, 6: p.protocol, 7: hopLimit}, addresses...)
	}
	if uint64(e.Offset)+uint64(e.Len) > uint64(len(header)) {
		return nil
	}
	return header[e.Offset:][:e.Len]
}

// addressType is the RTN_* kind of the address on one side of the host.
func addressType(side net.Interface) uint32 {
	if side.Name == "" {
		return unix.RTN_LOCAL
	}
	return unix.RTN_UNICAST
}

func (p probe) route(e *expr.Fib) []byte {
	switch {
	case !e.ResultADDRTYPE:
		return nil
	case e.FlagSADDR:
		return nft.Native32(addressType(p.in))
	}
	return nft.Native32(addressType(p.out))
}

// extension decides one of iptables' matches.
func (t *tracer) extension(m *expr.Match) truth {
	switch info := m.Info.(type) {
	case *xt.Comment:
		return yes
	case *xt.Udp:
		return t.portsWithin(info.SrcPorts, info.DstPorts, byte(info.InvFlags))
	case *xt.Tcp:
		flags := truthOf(t.tcpFlags()&info.FlagsMask == info.FlagsCmp).invertedIf(info.InvFlags&xt.TcpInvFlags != 0)
		return min(flags, t.portsWithin(info.SrcPorts, info.DstPorts, byte(info.InvFlags)))
	case *xt.ConntrackMtinfo3:
		const destinationNAT = 1 << 7 // XT_CONNTRACK_STATE_DNAT
		state := uint16(t.state())
		if t.redirected {
			state |= destinationNAT
		}
		if xt.ConntrackFlags(info.MatchFlags)&^xt.ConntrackStateAlias == xt.ConntrackState {
			return truthOf(info.StateMask&state != 0).invertedIf(xt.ConntrackFlags(info.InvertFlags)&xt.ConntrackState != 0)
		}
	case *xt.AddrTypeV1:
		const invertSource, invertDestination = 1, 2
		return min(
			truthOf(info.Source == 0 || info.Source&(1<<addressType(t.in)) != 0).invertedIf(info.Flags&invertSource != 0),
			truthOf(info.Dest == 0 || info.Dest&(1<<addressType(t.out)) != 0).invertedIf(info.Flags&invertDestination != 0))
	case *xt.Unknown:
		return t.rawExtension(m.Name, m.Rev, *info)
	}
	return undecided
}

func (p probe) portsWithin(from, to [2]uint16, inverse byte) truth {
	return min(
		truthOf(nft.PortRange{First: from[0], Last: from[1]}.Contains(p.from.Port())).invertedIf(inverse&byte(xt.UdpInvSrcPorts) != 0),
		truthOf(nft.PortRange{First: to[0], Last: to[1]}.Contains(p.to.Port())).invertedIf(inverse&byte(xt.UdpInvDestPorts) != 0))
}

// rawExtension decides the common matches that the library leaves as the kernel's structs.
func (t *tracer) rawExtension(name string, revision uint32, data []byte) truth {
	var multiport struct {
		Side, Count uint8
		Ports       [15]uint16
		StartsRange [15]bool
		Invert      bool
	}
	var mark struct {
		Value, Mask uint32
		Invert      bool
	}
	var states uint32
	decodes := func(into any) bool {
		_, err := binary.Decode(data, binary.NativeEndian, into)
		return err == nil
	}
	switch {
	case name == "limit":
		return yes
	case name == "state" && decodes(&states):
		return truthOf(states&t.state() != 0)
	case name == "mark" && revision == 1 && !t.remarked && decodes(&mark):
		return truthOf(t.mark&mark.Mask == mark.Value).invertedIf(mark.Invert)
	case name == "multiport" && revision == 1 && decodes(&multiport):
		const source, destination = 0, 1
		found, ports := false, multiport.Ports[:min(int(multiport.Count), len(multiport.Ports))]
		for i, first := range ports {
			r := nft.Port(first)
			if multiport.StartsRange[i] && i+1 < len(ports) {
				r.Last = ports[i+1]
			}
			found = found || multiport.Side != destination && r.Contains(t.from.Port()) || multiport.Side != source && r.Contains(t.to.Port())
		}
		return truthOf(found).invertedIf(multiport.Invert)
	}
	return undecided
}
