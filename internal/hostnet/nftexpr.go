package hostnet

import (
	"encoding/binary"
	"net"
	"net/netip"
	"slices"

	"github.com/google/nftables/expr"
	"golang.org/x/sys/unix"
)

// A clause is one match or action of an nftables rule. Each loads what it needs
// into register 1, so clauses combine in any order.
type clause = []expr.Any

func native32(v uint32) []byte  { return binary.NativeEndian.AppendUint32(nil, v) }
func network16(v uint16) []byte { return binary.BigEndian.AppendUint16(nil, v) }

func compare(op expr.CmpOp, data []byte) expr.Any { return &expr.Cmp{Op: op, Register: 1, Data: data} }

func mask(bits []byte) expr.Any {
	size := uint32(len(bits))
	return &expr.Bitwise{SourceRegister: 1, DestRegister: 1, Len: size, Mask: bits, Xor: make([]byte, size)}
}

func meta(key expr.MetaKey, data ...byte) clause {
	return clause{&expr.Meta{Key: key, Register: 1}, compare(expr.CmpOpEq, data)}
}

// not inverts a match's last comparison. A match on addresses or ports still
// requires its family or protocol.
func not(match clause) clause {
	last := *match[len(match)-1].(*expr.Cmp)
	if last.Op == expr.CmpOpEq {
		last.Op = expr.CmpOpNeq
	} else {
		last.Op = expr.CmpOpEq
	}
	return append(slices.Clone(match[:len(match)-1]), &last)
}

// Interfaces match by name, since the table outlives the device and its index.
func inOn(name string) clause  { return meta(expr.MetaKeyIIFNAME, paddedName(name)...) }
func outOn(name string) clause { return meta(expr.MetaKeyOIFNAME, paddedName(name)...) }

func paddedName(name string) []byte {
	padded := make([]byte, unix.IFNAMSIZ)
	copy(padded, name)
	return padded
}

func ipv4() clause { return meta(expr.MetaKeyNFPROTO, unix.NFPROTO_IPV4) }
func ipv6() clause { return meta(expr.MetaKeyNFPROTO, unix.NFPROTO_IPV6) }

func sameFamily(addr netip.Addr) clause {
	if addr.Is4() {
		return ipv4()
	}
	return ipv6()
}

func protocol(number byte) clause { return meta(expr.MetaKeyL4PROTO, number) }
func tcp() clause                 { return protocol(unix.IPPROTO_TCP) }
func udp() clause                 { return protocol(unix.IPPROTO_UDP) }

func transports() []clause { return []clause{udp(), tcp()} }

func from(p netip.Prefix) clause { return addressAt(p, 12, 8) }
func to(p netip.Prefix) clause   { return addressAt(p, 16, 24) }

func addressAt(p netip.Prefix, offset4, offset6 uint32) clause {
	match := sameFamily(p.Addr())
	if p.Bits() == 0 {
		return match
	}
	load := &expr.Payload{DestRegister: 1, Base: expr.PayloadBaseNetworkHeader, Offset: offset6, Len: 16}
	if p.Addr().Is4() {
		load.Offset, load.Len = offset4, 4
	}
	match = append(match, load)
	if !p.IsSingleIP() {
		match = append(match, mask(net.CIDRMask(p.Bits(), p.Addr().BitLen())))
	}
	return append(match, compare(expr.CmpOpEq, p.Masked().Addr().AsSlice()))
}

func transportField(offset, size uint32) expr.Any {
	return &expr.Payload{DestRegister: 1, Base: expr.PayloadBaseTransportHeader, Offset: offset, Len: size}
}

// A portRange includes both of its ends.
type portRange struct{ first, last uint16 }

func port(number uint16) portRange { return portRange{number, number} }

func fromPort(r portRange) clause { return portAt(r, 0) }
func toPort(r portRange) clause   { return portAt(r, 2) }

func portAt(r portRange, offset uint32) clause {
	if r.first == r.last {
		return clause{transportField(offset, 2), compare(expr.CmpOpEq, network16(r.first))}
	}
	return clause{transportField(offset, 2), compare(expr.CmpOpGte, network16(r.first)), compare(expr.CmpOpLte, network16(r.last))}
}

const (
	tcpSYN = 0x02
	tcpACK = 0x10
)

func tcpFlags(examined, set byte) clause {
	return append(tcp(), transportField(13, 1), mask([]byte{examined}), compare(expr.CmpOpEq, []byte{set}))
}

// initialSYN matches the packet that starts a TCP connection.
func initialSYN() clause { return tcpFlags(tcpSYN|tcpACK, tcpSYN) }

// neighbourDiscovery matches ICMPv6 types 133 to 136 (RFC 4861).
func neighbourDiscovery() clause {
	return append(protocol(unix.IPPROTO_ICMPV6), transportField(0, 1),
		compare(expr.CmpOpGte, []byte{133}), compare(expr.CmpOpLte, []byte{136}))
}

// routeType matches the RTN_* kind of the route to the packet's destination.
func routeType(kind uint32) clause {
	return clause{&expr.Fib{Register: 1, FlagDADDR: true, ResultADDRTYPE: true}, compare(expr.CmpOpEq, native32(kind))}
}

// routedBy matches the interface by which an unmarked packet would reach the destination.
// For IPv6, Linux 7.3 ignores suppress_prefixlength here, and so finds the main table's route.
func routedBy(name string) clause {
	return clause{&expr.Fib{Register: 1, FlagDADDR: true, ResultOIFNAME: true}, compare(expr.CmpOpEq, paddedName(name))}
}

func ownedBy(uid uint32) clause { return meta(expr.MetaKeySKUID, native32(uid)...) }

func fromHost() clause {
	return clause{&expr.Fib{Register: 1, FlagSADDR: true, ResultADDRTYPE: true}, compare(expr.CmpOpEq, native32(unix.RTN_LOCAL))}
}

// routedBackTo matches a packet whose source lies behind an interface.
func routedBackTo(name string) clause {
	return clause{&expr.Fib{Register: 1, FlagSADDR: true, ResultOIFNAME: true}, compare(expr.CmpOpEq, paddedName(name))}
}

func marked(mark uint32) clause { return meta(expr.MetaKeyMARK, native32(mark)...) }

func connection(key expr.CtKey, data ...byte) clause {
	return clause{&expr.Ct{Key: key, Register: 1}, compare(expr.CmpOpEq, data)}
}

func connectionMarked(mark uint32) clause { return connection(expr.CtKeyMARK, native32(mark)...) }
func isReply() clause                     { return connection(expr.CtKeyDIRECTION, 1) }

func connectionHas(key expr.CtKey, bit uint32) clause {
	return clause{&expr.Ct{Key: key, Register: 1}, mask(native32(bit)), compare(expr.CmpOpNeq, native32(0))}
}

func isNew() clause { return connectionHas(expr.CtKeySTATE, expr.CtStateBitNEW) }

// isEstablished is narrower than not(isNew()), which also matches a packet that
// connection tracking finds invalid. Anyone can send one of those.
func isEstablished() clause {
	return connectionHas(expr.CtKeySTATE, expr.CtStateBitESTABLISHED|expr.CtStateBitRELATED)
}

func isInvalid() clause { return connectionHas(expr.CtKeySTATE, expr.CtStateBitINVALID) }

// The bits of a connection's status (IPS_*).
const (
	statusSeenReply      = 1 << 1
	statusConfirmed      = 1 << 3
	statusSourceNAT      = 1 << 4
	statusDestinationNAT = 1 << 5
)

func isRedirected() clause { return connectionHas(expr.CtKeySTATUS, statusDestinationNAT) }

func isMasqueraded() clause { return connectionHas(expr.CtKeySTATUS, statusSourceNAT) }

// isConfirmed matches all of a connection's packets but the first.
func isConfirmed() clause { return connectionHas(expr.CtKeySTATUS, statusConfirmed) }

func constant(data []byte) clause { return clause{&expr.Immediate{Register: 1, Data: data}} }

func setMark() clause { return setMarkTo(Mark) }

func setMarkTo(mark uint32) clause {
	return append(constant(native32(mark)), &expr.Meta{Key: expr.MetaKeyMARK, SourceRegister: true, Register: 1})
}

// markConnection leaves alone a connection that another program has marked.
func markConnection() clause { return markConnectionWith(Mark) }

func markConnectionWith(mark uint32) clause {
	return append(connectionMarked(0),
		&expr.Immediate{Register: 1, Data: native32(mark)}, &expr.Ct{Key: expr.CtKeyMARK, SourceRegister: true, Register: 1})
}

func accept() clause          { return clause{&expr.Verdict{Kind: expr.VerdictAccept}} }
func back() clause            { return clause{&expr.Verdict{Kind: expr.VerdictReturn}} }
func drop() clause            { return clause{&expr.Verdict{Kind: expr.VerdictDrop}} }
func jump(name string) clause { return clause{&expr.Verdict{Kind: expr.VerdictJump, Chain: name}} }
func masquerade() clause      { return clause{&expr.Masq{}} }

func reset() clause { return clause{&expr.Reject{Type: unix.NFT_REJECT_TCP_RST}} }

func reject(code uint8) clause {
	return clause{&expr.Reject{Type: unix.NFT_REJECT_ICMPX_UNREACH, Code: code}}
}

func redirectTo(target netip.AddrPort) clause {
	family := uint32(unix.NFPROTO_IPV6)
	if target.Addr().Is4() {
		family = unix.NFPROTO_IPV4
	}
	return clause{
		&expr.Immediate{Register: 1, Data: target.Addr().AsSlice()},
		&expr.Immediate{Register: 2, Data: network16(target.Port())},
		&expr.NAT{Type: expr.NATTypeDestNAT, Family: family, RegAddrMin: 1, RegProtoMin: 2, Specified: true},
	}
}

// clampMSS lowers a SYN's segment size to what the routes both ways can carry.
func clampMSS() clause {
	const optionMSS = 2
	return append(tcpFlags(tcpSYN, tcpSYN),
		&expr.Rt{Register: 1, Key: expr.RtTCPMSS},
		&expr.Byteorder{SourceRegister: 1, DestRegister: 1, Op: expr.ByteorderHton, Len: 2, Size: 2},
		&expr.Exthdr{SourceRegister: 1, Type: optionMSS, Offset: 2, Len: 2, Op: expr.ExthdrOpTcpopt})
}
