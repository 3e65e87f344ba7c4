package nft

import (
	"encoding/binary"
	"net"
	"net/netip"
	"slices"

	"github.com/google/nftables/expr"
	"golang.org/x/sys/unix"
)

// A Clause is one match or action of an nftables rule. Each loads what it needs
// into register 1, so clauses combine in any order.
type Clause = []expr.Any

func Native32(v uint32) []byte  { return binary.NativeEndian.AppendUint32(nil, v) }
func Network16(v uint16) []byte { return binary.BigEndian.AppendUint16(nil, v) }

func Compare(op expr.CmpOp, data []byte) expr.Any { return &expr.Cmp{Op: op, Register: 1, Data: data} }

func Mask(bits []byte) expr.Any {
	size := uint32(len(bits))
	return &expr.Bitwise{SourceRegister: 1, DestRegister: 1, Len: size, Mask: bits, Xor: make([]byte, size)}
}

func Meta(key expr.MetaKey, data ...byte) Clause {
	return Clause{&expr.Meta{Key: key, Register: 1}, Compare(expr.CmpOpEq, data)}
}

// Not inverts a match's last comparison. A match on addresses or ports still
// requires its family or protocol.
func Not(match Clause) Clause {
	last := *match[len(match)-1].(*expr.Cmp)
	if last.Op == expr.CmpOpEq {
		last.Op = expr.CmpOpNeq
	} else {
		last.Op = expr.CmpOpEq
	}
	return append(slices.Clone(match[:len(match)-1]), &last)
}

// Interfaces match by name, since the table outlives the device and its index.
func InOn(name string) Clause  { return Meta(expr.MetaKeyIIFNAME, PaddedName(name)...) }
func OutOn(name string) Clause { return Meta(expr.MetaKeyOIFNAME, PaddedName(name)...) }

func PaddedName(name string) []byte {
	padded := make([]byte, unix.IFNAMSIZ)
	copy(padded, name)
	return padded
}

func IPv4() Clause { return Meta(expr.MetaKeyNFPROTO, unix.NFPROTO_IPV4) }
func IPv6() Clause { return Meta(expr.MetaKeyNFPROTO, unix.NFPROTO_IPV6) }

func SameFamily(addr netip.Addr) Clause {
	if addr.Is4() {
		return IPv4()
	}
	return IPv6()
}

func Protocol(number byte) Clause { return Meta(expr.MetaKeyL4PROTO, number) }
func TCP() Clause                 { return Protocol(unix.IPPROTO_TCP) }
func UDP() Clause                 { return Protocol(unix.IPPROTO_UDP) }

func Transports() []Clause { return []Clause{UDP(), TCP()} }

func From(p netip.Prefix) Clause { return addressAt(p, 12, 8) }
func To(p netip.Prefix) Clause   { return addressAt(p, 16, 24) }

func addressAt(p netip.Prefix, offset4, offset6 uint32) Clause {
	match := SameFamily(p.Addr())
	if p.Bits() == 0 {
		return match
	}
	load := &expr.Payload{DestRegister: 1, Base: expr.PayloadBaseNetworkHeader, Offset: offset6, Len: 16}
	if p.Addr().Is4() {
		load.Offset, load.Len = offset4, 4
	}
	match = append(match, load)
	if !p.IsSingleIP() {
		match = append(match, Mask(net.CIDRMask(p.Bits(), p.Addr().BitLen())))
	}
	return append(match, Compare(expr.CmpOpEq, p.Masked().Addr().AsSlice()))
}

func TransportField(offset, size uint32) expr.Any {
	return &expr.Payload{DestRegister: 1, Base: expr.PayloadBaseTransportHeader, Offset: offset, Len: size}
}

// A PortRange includes both of its ends.
type PortRange struct{ First, Last uint16 }

func Port(number uint16) PortRange { return PortRange{number, number} }

func FromPort(r PortRange) Clause { return portAt(r, 0) }
func ToPort(r PortRange) Clause   { return portAt(r, 2) }

func portAt(r PortRange, offset uint32) Clause {
	if r.First == r.Last {
		return Clause{TransportField(offset, 2), Compare(expr.CmpOpEq, Network16(r.First))}
	}
	return Clause{TransportField(offset, 2), Compare(expr.CmpOpGte, Network16(r.First)), Compare(expr.CmpOpLte, Network16(r.Last))}
}

const (
	TCPSYN = 0x02
	TCPACK = 0x10
)

func tcpFlags(examined, set byte) Clause {
	return append(TCP(), TransportField(13, 1), Mask([]byte{examined}), Compare(expr.CmpOpEq, []byte{set}))
}

// InitialSYN matches the packet that starts a TCP connection.
func InitialSYN() Clause { return tcpFlags(TCPSYN|TCPACK, TCPSYN) }

// NeighbourDiscovery matches ICMPv6 types 133 to 136 (RFC 4861).
func NeighbourDiscovery() Clause {
	return append(Protocol(unix.IPPROTO_ICMPV6), TransportField(0, 1),
		Compare(expr.CmpOpGte, []byte{133}), Compare(expr.CmpOpLte, []byte{136}))
}

// RouteType matches the RTN_* kind of the route to the packet's destination.
func RouteType(kind uint32) Clause {
	return Clause{&expr.Fib{Register: 1, FlagDADDR: true, ResultADDRTYPE: true}, Compare(expr.CmpOpEq, Native32(kind))}
}

// RoutedBy matches the interface by which an unmarked packet would reach the destination.
// For IPv6, Linux 7.3 ignores suppress_prefixlength here, and so finds the main table's route.
func RoutedBy(name string) Clause {
	return Clause{&expr.Fib{Register: 1, FlagDADDR: true, ResultOIFNAME: true}, Compare(expr.CmpOpEq, PaddedName(name))}
}

func OwnedBy(uid uint32) Clause { return Meta(expr.MetaKeySKUID, Native32(uid)...) }

// InCgroup matches the sockets that were made in a cgroup (version 2) or below it. It needs Linux 5.13.
func InCgroup(id uint64, level uint32) Clause {
	return Clause{&expr.Socket{Key: expr.SocketKeyCgroupv2, Level: level, Register: 1}, Compare(expr.CmpOpEq, binary.NativeEndian.AppendUint64(nil, id))}
}

// SetDSCP changes packets of an address's family, and leaves their ECN bits alone.
func SetDSCP(family netip.Addr, dscp uint16) Clause {
	write := &expr.Payload{OperationType: expr.PayloadWrite, SourceRegister: 1, Base: expr.PayloadBaseNetworkHeader, Len: 2}
	shift := 6
	if family.Is4() {
		shift, write.CsumType, write.CsumOffset = 2, expr.CsumTypeInet, 10
	}
	return append(SameFamily(family), &expr.Payload{DestRegister: 1, Base: expr.PayloadBaseNetworkHeader, Len: 2},
		&expr.Bitwise{SourceRegister: 1, DestRegister: 1, Len: 2, Mask: Network16(^(uint16(0x3f) << shift)), Xor: Network16(dscp << shift)}, write)
}

func FromHost() Clause {
	return Clause{&expr.Fib{Register: 1, FlagSADDR: true, ResultADDRTYPE: true}, Compare(expr.CmpOpEq, Native32(unix.RTN_LOCAL))}
}

// RoutedBackTo matches a packet whose source lies behind an interface.
func RoutedBackTo(name string) Clause {
	return Clause{&expr.Fib{Register: 1, FlagSADDR: true, ResultOIFNAME: true}, Compare(expr.CmpOpEq, PaddedName(name))}
}

func Marked(mark uint32) Clause { return Meta(expr.MetaKeyMARK, Native32(mark)...) }

func Connection(key expr.CtKey, data ...byte) Clause {
	return Clause{&expr.Ct{Key: key, Register: 1}, Compare(expr.CmpOpEq, data)}
}

func ConnectionMarked(mark uint32) Clause { return Connection(expr.CtKeyMARK, Native32(mark)...) }
func IsReply() Clause                     { return Connection(expr.CtKeyDIRECTION, 1) }

func connectionHas(key expr.CtKey, bit uint32) Clause {
	return Clause{&expr.Ct{Key: key, Register: 1}, Mask(Native32(bit)), Compare(expr.CmpOpNeq, Native32(0))}
}

func IsNew() Clause { return connectionHas(expr.CtKeySTATE, expr.CtStateBitNEW) }

// IsEstablished is narrower than Not(IsNew()), which also matches a packet that
// connection tracking finds invalid. Anyone can send one of those.
func IsEstablished() Clause {
	return connectionHas(expr.CtKeySTATE, expr.CtStateBitESTABLISHED|expr.CtStateBitRELATED)
}

func IsInvalid() Clause { return connectionHas(expr.CtKeySTATE, expr.CtStateBitINVALID) }

// The bits of a connection's status (IPS_*).
const (
	StatusSeenReply      = 1 << 1
	StatusConfirmed      = 1 << 3
	statusSourceNAT      = 1 << 4
	StatusDestinationNAT = 1 << 5
)

func IsRedirected() Clause { return connectionHas(expr.CtKeySTATUS, StatusDestinationNAT) }

func IsMasqueraded() Clause { return connectionHas(expr.CtKeySTATUS, statusSourceNAT) }

// IsConfirmed matches all of a connection's packets but the first.
func IsConfirmed() Clause { return connectionHas(expr.CtKeySTATUS, StatusConfirmed) }

func Constant(data []byte) Clause { return Clause{&expr.Immediate{Register: 1, Data: data}} }

func SetMark(mark uint32) Clause {
	return append(Constant(Native32(mark)), &expr.Meta{Key: expr.MetaKeyMARK, SourceRegister: true, Register: 1})
}

// MarkConnection leaves alone a connection that another program has marked.
func MarkConnection(mark uint32) Clause {
	return append(ConnectionMarked(0),
		&expr.Immediate{Register: 1, Data: Native32(mark)}, &expr.Ct{Key: expr.CtKeyMARK, SourceRegister: true, Register: 1})
}

func Accept() Clause          { return Clause{&expr.Verdict{Kind: expr.VerdictAccept}} }
func Return() Clause          { return Clause{&expr.Verdict{Kind: expr.VerdictReturn}} }
func Drop() Clause            { return Clause{&expr.Verdict{Kind: expr.VerdictDrop}} }
func Jump(name string) Clause { return Clause{&expr.Verdict{Kind: expr.VerdictJump, Chain: name}} }
func Masquerade() Clause      { return Clause{&expr.Masq{}} }

func Reset() Clause { return Clause{&expr.Reject{Type: unix.NFT_REJECT_TCP_RST}} }

func Reject(code uint8) Clause {
	return Clause{&expr.Reject{Type: unix.NFT_REJECT_ICMPX_UNREACH, Code: code}}
}

// RedirectTo keeps the port if the target has none.
func RedirectTo(target netip.AddrPort) Clause {
	family := uint32(unix.NFPROTO_IPV6)
	if target.Addr().Is4() {
		family = unix.NFPROTO_IPV4
	}
	if target.Port() == 0 {
		return append(Constant(target.Addr().AsSlice()), &expr.NAT{Type: expr.NATTypeDestNAT, Family: family, RegAddrMin: 1})
	}
	return Clause{
		&expr.Immediate{Register: 1, Data: target.Addr().AsSlice()},
		&expr.Immediate{Register: 2, Data: Network16(target.Port())},
		&expr.NAT{Type: expr.NATTypeDestNAT, Family: family, RegAddrMin: 1, RegProtoMin: 2, Specified: true},
	}
}

// ClampMSS lowers a SYN's segment size to what the routes both ways can carry.
func ClampMSS() Clause {
	const optionMSS = 2
	return append(tcpFlags(TCPSYN, TCPSYN),
		&expr.Rt{Register: 1, Key: expr.RtTCPMSS},
		&expr.Byteorder{SourceRegister: 1, DestRegister: 1, Op: expr.ByteorderHton, Len: 2, Size: 2},
		&expr.Exthdr{SourceRegister: 1, Type: optionMSS, Offset: 2, Len: 2, Op: expr.ExthdrOpTcpopt})
}

// HasSocket relies on the lookup, which ends the rule if it finds none.
func HasSocket() Clause {
	return Clause{&expr.Socket{Key: expr.SocketKeyTransparent, Register: 1}, Compare(expr.CmpOpLte, []byte{1})}
}

func Original(key expr.CtKey) Clause { return Clause{&expr.Ct{Key: key, Register: 1}} }

// StartedFrom matches by the source of a connection's first packet.
func StartedFrom(p netip.Prefix) Clause {
	match := From(p)
	match[len(SameFamily(p.Addr()))] = Original(expr.CtKeySRC)[0]
	return match
}

func WriteDestinationPort() Clause {
	return Clause{&expr.Payload{OperationType: expr.PayloadWrite, SourceRegister: 1, Base: expr.PayloadBaseTransportHeader, Offset: 2, Len: 2}}
}

// WriteDestination leaves the checksums alone.
func WriteDestination(family netip.Addr) Clause {
	write := &expr.Payload{OperationType: expr.PayloadWrite, SourceRegister: 1, Base: expr.PayloadBaseNetworkHeader, Offset: 24, Len: 16}
	if family.Is4() {
		write.Offset, write.Len = 16, 4
	}
	return Clause{write}
}

// FrameTo is like To, for a bridge table, where the EtherType gives the family.
func FrameTo(p netip.Prefix) Clause {
	etherType := uint16(unix.ETH_P_IPV6)
	if p.Addr().Is4() {
		etherType = unix.ETH_P_IP
	}
	return slices.Concat(Meta(expr.MetaKeyPROTOCOL, Network16(etherType)...), To(p)[len(SameFamily(p.Addr())):])
}

// RewriteIPv4 replaces the source or the destination, and mends the checksums, without connection tracking.
func RewriteIPv4(source bool, addr netip.Addr) Clause {
	write := &expr.Payload{
		OperationType: expr.PayloadWrite, SourceRegister: 1, Base: expr.PayloadBaseNetworkHeader, Offset: 16, Len: 4,
		CsumType: expr.CsumTypeInet, CsumOffset: 10, CsumFlags: unix.NFT_PAYLOAD_L4CSUM_PSEUDOHDR,
	}
	if source {
		write.Offset = 12
	}
	return append(Constant(addr.AsSlice()), write)
}

// gateSet is the set of an OwnedTable whose elements expire.
const gateSet = "open"

// GateIsOpen matches, in an OwnedTable, until the table's time is up.
func GateIsOpen() Clause {
	return Clause{&expr.Meta{Key: expr.MetaKeyNFPROTO, Register: 1}, &expr.Lookup{SourceRegister: 1, SetName: gateSet}}
}

// IsTranslated matches a connection whose source or destination NAT has changed.
func IsTranslated() Clause {
	return connectionHas(expr.CtKeySTATUS, statusSourceNAT|StatusDestinationNAT)
}

// Contains reports whether the range has a port.
func (r PortRange) Contains(number uint16) bool { return r.First <= number && number <= r.Last }
