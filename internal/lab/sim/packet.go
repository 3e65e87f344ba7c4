package sim

import (
	"encoding/binary"

	"sprouttunnel/internal/tcp"
)

const (
	ipHeader  = 20
	udpHeader = ipHeader + 8
	// tcpHeader includes the timestamp option.
	tcpHeader = ipHeader + 32
	linkMTU   = 1500

	protoTCP, protoUDP = 6, 17
	ecnCapable, ecnCE  = 0b10, 0b11

	flagACK, flagECE, flagCWR           = 0x10, 0x40, 0x80
	optionNOP, optionSACK, optionStamps = 1, 5, 8

	// firstPort is the laptop's port of flow 0, which is the tunnel itself.
	firstPort  = 32768
	serverPort = 443
)

// The addresses are from RFC 5737.
var laptopAddr, serverAddr = [4]byte{192, 0, 2, 2}, [4]byte{198, 51, 100, 1}

var be = binary.BigEndian

// putHeaders writes the IPv4 header and the ports of a packet as long as p.
// Nothing on the way checks the TCP or UDP checksum, so those stay zero.
func putHeaders(p []byte, w way, flow int, protocol, ecn byte) {
	clear(p[:udpHeader])
	p[0], p[1], p[6], p[8], p[9] = 0x45, ecn, 0x40, 64, protocol
	be.PutUint16(p[2:], low16(len(p)))
	laptop, server := int(up-w), int(w-down) // 0 for the source, 1 for the destination
	copy(p[12+4*laptop:], laptopAddr[:])
	copy(p[12+4*server:], serverAddr[:])
	be.PutUint16(p[ipHeader+2*laptop:], low16(firstPort+flow))
	be.PutUint16(p[ipHeader+2*server:], serverPort)
	if protocol == protoUDP {
		be.PutUint16(p[ipHeader+4:], low16(len(p)-ipHeader))
	}
	sum := 0
	for i := 0; i < ipHeader; i += 2 {
		sum += int(be.Uint16(p[i:]))
	}
	sum = sum&0xffff + sum>>16
	be.PutUint16(p[10:], ^low16(sum+sum>>16))
}

func flowOf(p []byte, w way) int { return int(be.Uint16(p[ipHeader+2*int(up-w):])) - firstPort }

func low16(n int) uint16   { return uint16(n) }
func low32(n int64) uint32 { return uint32(n) }

// A tcpCodec turns the TCP model's segment numbers into real headers and back.
type tcpCodec struct {
	flow, mss int
	way       way // of the data
}

func (c tcpCodec) byteNumber(segment int64) uint32 { return low32(segment * int64(c.mss)) }

// segmentNumber unwraps a byte number that is within 2 GiB of segment near.
func (c tcpCodec) segmentNumber(field []byte, near int64) int64 {
	return near + int64(int32(be.Uint32(field)-c.byteNumber(near)))/int64(c.mss)
}

func putTCP(h []byte, seq, ack uint32, flags byte, stamp, echo uint32) {
	be.PutUint32(h[4:], seq)
	be.PutUint32(h[8:], ack)
	be.PutUint16(h[12:], low16(len(h)/4<<12)|flagACK|uint16(flags))
	be.PutUint16(h[14:], 0xffff)
	be.PutUint32(h[16:], 0)
	h[20], h[21], h[22], h[23] = optionNOP, optionNOP, optionStamps, 10
	be.PutUint32(h[24:], stamp)
	be.PutUint32(h[28:], echo)
}

func bit(set bool, value byte) byte {
	if set {
		return value
	}
	return 0
}

func (c tcpCodec) encodeSegment(buf []byte, s tcp.Segment) []byte {
	p := buf[:tcpHeader+c.mss]
	putHeaders(p, c.way, c.flow, protoTCP, bit(s.Markable, ecnCapable))
	putTCP(p[ipHeader:tcpHeader], c.byteNumber(s.Seq), 0, bit(s.CWR, flagCWR), s.Stamp, 0)
	return p
}

func (c tcpCodec) decodeSegment(p []byte, near int64) tcp.Segment {
	h := p[ipHeader:]
	return tcp.Segment{
		Seq: c.segmentNumber(h[4:], near), Stamp: be.Uint32(h[24:]),
		CE: p[1]&ecnCE == ecnCE, CWR: h[13]&flagCWR != 0,
	}
}

func (c tcpCodec) encodeAck(buf []byte, a *tcp.Ack, stamp uint32) []byte {
	p := buf[:tcpHeader]
	if a.NumBlocks > 0 {
		p = append(p, optionNOP, optionNOP, optionSACK, byte(2+8*a.NumBlocks))
		for _, b := range a.Blocks[:a.NumBlocks] {
			p = be.AppendUint32(be.AppendUint32(p, c.byteNumber(b.From)), c.byteNumber(b.To))
		}
	}
	putHeaders(p, c.way.reverse(), c.flow, protoTCP, 0)
	putTCP(p[ipHeader:], 0, c.byteNumber(a.Next), bit(a.ECE, flagECE), stamp, a.Echo)
	return p
}

func (c tcpCodec) decodeAck(p []byte, near int64) tcp.Ack {
	h := p[ipHeader:]
	a := tcp.Ack{Next: c.segmentNumber(h[8:], near), Echo: be.Uint32(h[28:]), ECE: h[13]&flagECE != 0}
	for i := tcpHeader + 4; i < len(p); i += 8 {
		a.Blocks[a.NumBlocks] = tcp.Block{From: c.segmentNumber(p[i:], near), To: c.segmentNumber(p[i+4:], near)}
		a.NumBlocks++
	}
	return a
}
