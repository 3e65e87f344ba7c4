package udp

import (
	"encoding/binary"
	"net/netip"
	"unsafe"

	"golang.org/x/sys/unix"

	"sprouttunnel/internal/packet"
)

const (
	// readBatch bounds one recvmmsg call, and so how long a flood keeps the
	// reader from its other work.
	readBatch = 16
	// readBytes holds the largest run of datagrams that the kernel merges.
	// The extra cache line keeps the buffers from sharing cache sets.
	readBytes = 1<<16 + 64
)

// A Datagram is one received datagram.
type Datagram struct {
	// Data may be changed in place, and is valid until the next Read.
	Data []byte
	From netip.AddrPort
	// To is the local address that the sender used.
	To netip.Addr
	// Arrived is the kernel's wall-clock stamp in Unix nanoseconds, or 0.
	// Datagrams that the kernel merged share one.
	Arrived int64
	// ECN is the marking with which it arrived.
	ECN packet.ECN
}

// A Reader holds the buffers for batched reads.
type Reader struct {
	messages  [readBatch]message
	vectors   [readBatch]unix.Iovec
	names     [readBatch]sockaddr
	controls  [readBatch]control
	buffers   []byte
	datagrams []Datagram
	used      int // messages whose lengths the last call overwrote
}

// NewReader returns a Reader. Its 1 MiB becomes resident only as it is used.
func NewReader() *Reader {
	r := &Reader{buffers: make([]byte, readBatch*readBytes), used: readBatch}
	for i := range r.messages {
		r.vectors[i].Base = &r.buffers[i*readBytes]
		r.vectors[i].SetLen(readBytes)
		h := &r.messages[i].header
		h.Name, h.Iov, h.Control = &r.names[i][0], &r.vectors[i], &r.controls[i].bytes()[0]
		h.SetIovlen(1)
	}
	return r
}

// Read returns a batch of the datagrams that wait in s, which may be none, and
// how many the kernel has newly dropped for want of room.
func (r *Reader) Read(s *Socket) (batch []Datagram, overflowed uint32, err error) {
	for i := range r.used {
		h := &r.messages[i].header
		h.Namelen = uint32(len(r.names[i]))
		h.SetControllen(len(r.controls[i].bytes()))
	}
	var errno unix.Errno
	r.used, errno = transfer(unix.SYS_RECVMMSG, s.fd, r.messages[:])
	if errno != 0 && errno != unix.EAGAIN {
		return nil, 0, errno
	}
	before := s.overflows
	r.datagrams = r.datagrams[:0]
	for i := range r.used {
		m := &r.messages[i]
		data := r.buffers[i*readBytes:][:m.length]
		d := Datagram{From: r.names[i].decode()}
		segment := s.parseControl(r.controls[i].bytes()[:m.header.Controllen], &d)
		for ; segment > 0 && len(data) > segment; data = data[segment:] {
			d.Data = data[:segment:segment]
			r.datagrams = append(r.datagrams, d)
		}
		d.Data = data[:len(data):len(data)]
		r.datagrams = append(r.datagrams, d)
	}
	return r.datagrams, s.overflows - before, nil
}

// parseControl fills in d, and returns the size of the merged datagrams or 0.
func (s *Socket) parseControl(b []byte, d *Datagram) (segment int) {
	for len(b) >= unix.CmsgLen(0) {
		h, data, rest, err := unix.ParseOneSocketControlMessage(b)
		if err != nil {
			break
		}
		is := func(level, kind int32, size int) bool {
			return h.Level == level && h.Type == kind && len(data) >= size
		}
		switch {
		case is(unix.SOL_SOCKET, unix.SO_TIMESTAMPNS, int(unsafe.Sizeof(unix.Timespec{}))):
			d.Arrived = unixNanos(*(*unix.Timespec)(unsafe.Pointer(&data[0])))
		case is(unix.SOL_SOCKET, unix.SO_RXQ_OVFL, 4):
			s.overflows = binary.NativeEndian.Uint32(data)
		case is(unix.IPPROTO_UDP, unix.UDP_GRO, 4):
			segment = int(binary.NativeEndian.Uint32(data))
		case is(unix.IPPROTO_IP, unix.IP_TOS, 1):
			d.ECN = packet.ECN(data[0]) & packet.CE
		case is(unix.IPPROTO_IPV6, unix.IPV6_TCLASS, 4):
			d.ECN = packet.ECN(binary.NativeEndian.Uint32(data)) & packet.CE
		case is(unix.IPPROTO_IPV6, unix.IPV6_PKTINFO, unix.SizeofInet6Pktinfo):
			d.To = netip.AddrFrom16([16]byte(data)).Unmap()
		case is(unix.IPPROTO_IP, unix.IP_PKTINFO, unix.SizeofInet4Pktinfo):
			d.To = netip.AddrFrom4([4]byte(data[8:]))
		}
		b = rest
	}
	return segment
}
