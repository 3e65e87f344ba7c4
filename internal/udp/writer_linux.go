package udp

import (
	"encoding/binary"
	"net/netip"

	"golang.org/x/sys/unix"

	"sprouttunnel/internal/packet"
)

const (
	// MaxDatagram is the room that Buffer gives.
	MaxDatagram = 1500
	// writeBatch is how many datagrams a Writer holds.
	writeBatch = 128
	// A run that leaves as one is bounded by the kernel's UDP_MAX_SEGMENTS and
	// by the largest IP packet, less its headers.
	maxSegments = 64
	maxRunBytes = 1<<16 - 1 - 48
)

// A run is consecutive datagrams for one destination, all of one size but the
// last, which may be shorter.
type run struct {
	to             netip.AddrPort
	from           netip.Addr
	ecn            packet.ECN
	start, end     int
	segment, count int
}

// A Writer gathers datagrams and sends them with one system call.
type Writer struct {
	arena     []byte
	used      int
	datagrams int
	runs      []run

	messages [writeBatch]message
	vectors  [writeBatch]unix.Iovec
	names    [writeBatch]sockaddr
	controls [writeBatch]control
}

// NewWriter returns an empty Writer.
func NewWriter() *Writer {
	return &Writer{arena: make([]byte, writeBatch*MaxDatagram), runs: make([]run, 0, writeBatch)}
}

// Full reports whether the Writer needs a Flush before it takes more.
func (w *Writer) Full() bool { return w.datagrams == writeBatch }

// Buffer returns the room in which to build the next datagram.
func (w *Writer) Buffer() []byte { return w.arena[w.used : w.used+MaxDatagram : w.used+MaxDatagram] }

// Commit queues the first n bytes of Buffer. The kernel picks the source
// address if from is the zero Addr.
func (w *Writer) Commit(n int, to netip.AddrPort, from netip.Addr) {
	w.CommitMarked(n, to, from, packet.NotECT)
}

// CommitMarked is Commit with an ECN marking.
func (w *Writer) CommitMarked(n int, to netip.AddrPort, from netip.Addr, ecn packet.ECN) {
	start := w.used
	w.used += n
	w.datagrams++
	if len(w.runs) > 0 {
		r := &w.runs[len(w.runs)-1]
		fits := n > 0 && n <= r.segment && r.count < maxSegments && w.used-r.start <= maxRunBytes
		if fits && r.end-r.start == r.count*r.segment && r.to == to && r.from == from && r.ecn == ecn {
			r.end = w.used
			r.count++
			return
		}
	}
	w.runs = append(w.runs, run{to: to, from: from, ecn: ecn, start: start, end: w.used, segment: n, count: 1})
}

// Flush sends everything through s. It returns how many datagrams the kernel
// refused, and its last reason.
func (w *Writer) Flush(s *Socket) (refused int, err error) {
	if s.gso {
		refused, err = w.sendRuns(s)
	} else {
		refused, err = w.sendSingly(s, w.runs)
	}
	w.used, w.datagrams, w.runs = 0, 0, w.runs[:0]
	return refused, err
}

func (w *Writer) sendRuns(s *Socket) (refused int, err error) {
	for runs := w.runs; len(runs) > 0; {
		for i := range runs {
			w.prepare(i, s, &runs[i])
		}
		sent, errno := transfer(unix.SYS_SENDMMSG, s.fd, w.messages[:len(runs)])
		switch {
		case errno == 0:
			runs = runs[sent:]
			continue
		case runs[0].count > 1 && (errno == unix.EIO || errno == unix.EINVAL || errno == unix.EMSGSIZE):
			// Some drivers advertise offload and then fail. It is to blame
			// only if the same datagrams can leave one by one.
			n, singleErr := w.sendSingly(s, runs[:1])
			if n > 0 {
				refused, err = refused+n, singleErr
			} else {
				s.gso = false
			}
		default:
			refused, err = refused+runs[0].count, errno
		}
		runs = runs[1:]
	}
	return refused, err
}

func (w *Writer) sendSingly(s *Socket, runs []run) (refused int, err error) {
	n := 0
	for _, r := range runs {
		for i := range r.count {
			start := r.start + i*r.segment
			w.prepare(n, s, &run{to: r.to, from: r.from, ecn: r.ecn, start: start, end: min(start+r.segment, r.end), count: 1})
			n++
		}
	}
	for next := 0; next < n; {
		sent, errno := transfer(unix.SYS_SENDMMSG, s.fd, w.messages[next:n])
		if errno != 0 {
			refused, err, sent = refused+1, errno, 1
		}
		next += sent
	}
	return refused, err
}

// prepare makes message i describe r.
func (w *Writer) prepare(i int, s *Socket, r *run) {
	w.vectors[i].Base = &w.arena[r.start]
	w.vectors[i].SetLen(r.end - r.start)
	h := &w.messages[i].header
	h.Name, h.Namelen = &w.names[i][0], w.names[i].encode(s.family, r.to)
	h.Iov = &w.vectors[i]
	h.SetIovlen(1)

	all := w.controls[i].bytes()
	h.Control, all = &all[0], all[:0]
	var data []byte
	switch {
	case r.from.IsValid() && s.family == unix.AF_INET6:
		all, data = appendControl(all, unix.IPPROTO_IPV6, unix.IPV6_PKTINFO, unix.SizeofInet6Pktinfo)
		*(*[16]byte)(data) = r.from.As16()
	case r.from.Is4():
		all, data = appendControl(all, unix.IPPROTO_IP, unix.IP_PKTINFO, unix.SizeofInet4Pktinfo)
		*(*[4]byte)(data[4:]) = r.from.As4()
	}
	if r.ecn != packet.NotECT {
		// The destination's family counts, and not the socket's.
		level, kind := int32(unix.IPPROTO_IPV6), int32(unix.IPV6_TCLASS)
		if r.to.Addr().Unmap().Is4() {
			level, kind = unix.IPPROTO_IP, unix.IP_TOS
		}
		all, data = appendControl(all, level, kind, 4)
		binary.NativeEndian.PutUint32(data, uint32(r.ecn))
	}
	if r.count > 1 {
		all, data = appendControl(all, unix.IPPROTO_UDP, unix.UDP_SEGMENT, 2)
		binary.NativeEndian.PutUint16(data, uint16(r.segment))
	}
	h.SetControllen(len(all))
}
