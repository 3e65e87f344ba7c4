package udp

import (
	"encoding/binary"
	"net"
	"net/netip"
	"strconv"
	"unsafe"

	"golang.org/x/sys/unix"
)

// message is the kernel's struct mmsghdr.
type message struct {
	header unix.Msghdr
	length uint32
}

// sockaddr holds a struct sockaddr_in or sockaddr_in6.
type sockaddr [unix.SizeofSockaddrInet6]byte

// control holds a message's control data: an address, a time, a segment size,
// a marking and a drop count. Its elements give it the alignment that the kernel needs.
type control [20]uint64

func (c *control) bytes() []byte {
	return unsafe.Slice((*byte)(unsafe.Pointer(c)), unsafe.Sizeof(*c))
}

// unixNanos reads the seconds as unsigned, since on a 32-bit machine they
// turn negative in 2038.
func unixNanos(t unix.Timespec) int64 {
	return int64(uint(t.Sec))*1e9 + int64(uint(t.Nsec))
}

// transfer makes one recvmmsg or sendmmsg call. The socket never blocks, so
// the scheduler need not hear of it.
func transfer(call uintptr, fd int, messages []message) (int, unix.Errno) {
	for {
		n, _, errno := unix.RawSyscall6(call, uintptr(fd), uintptr(unsafe.Pointer(&messages[0])), uintptr(len(messages)), 0, 0, 0)
		switch errno {
		case 0:
			return int(n), 0
		case unix.EINTR:
		default:
			return 0, errno
		}
	}
}

func (a *sockaddr) decode() netip.AddrPort {
	port := binary.BigEndian.Uint16(a[2:])
	if binary.NativeEndian.Uint16(a[:]) == unix.AF_INET {
		return netip.AddrPortFrom(netip.AddrFrom4([4]byte(a[4:8])), port)
	}
	addr := netip.AddrFrom16([16]byte(a[8:24])).Unmap()
	if scope := binary.NativeEndian.Uint32(a[24:]); scope != 0 {
		addr = addr.WithZone(strconv.FormatUint(uint64(scope), 10))
	}
	return netip.AddrPortFrom(addr, port)
}

// encode stores to for a socket of the given family, and returns its length.
func (a *sockaddr) encode(family int, to netip.AddrPort) uint32 {
	*a = sockaddr{}
	binary.BigEndian.PutUint16(a[2:], to.Port())
	if addr := to.Addr().Unmap(); family == unix.AF_INET && addr.Is4() {
		binary.NativeEndian.PutUint16(a[:], unix.AF_INET)
		*(*[4]byte)(a[4:]) = addr.As4()
		return unix.SizeofSockaddrInet4
	}
	binary.NativeEndian.PutUint16(a[:], unix.AF_INET6)
	*(*[16]byte)(a[8:]) = to.Addr().As16()
	binary.NativeEndian.PutUint32(a[24:], zoneIndex(to.Addr()))
	return unix.SizeofSockaddrInet6
}

// zoneIndex returns the interface that a link-local address names, or 0.
func zoneIndex(addr netip.Addr) uint32 {
	if addr.Zone() == "" {
		return 0
	}
	if index, err := strconv.ParseUint(addr.Zone(), 10, 32); err == nil {
		return uint32(index)
	}
	if link, err := net.InterfaceByName(addr.Zone()); err == nil {
		return uint32(link.Index)
	}
	return 0
}

// appendControl adds a zeroed control message of the given size to b, within
// b's capacity, and also returns the message's data.
func appendControl(b []byte, level, kind int32, size int) (all, data []byte) {
	start := len(b)
	all = b[:start+unix.CmsgSpace(size)]
	clear(all[start:])
	header := (*unix.Cmsghdr)(unsafe.Pointer(&all[start]))
	header.Level, header.Type = level, kind
	header.SetLen(unix.CmsgLen(size))
	return all, all[start+unix.CmsgLen(0):][:size]
}
