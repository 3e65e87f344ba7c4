package api

import (
	"errors"
	"net"
	"unsafe"

	"golang.org/x/sys/unix"
)

func peerCredentials(conn *net.UnixConn) (c credentials, err error) {
	raw, err := conn.SyscallConn()
	if err != nil {
		return c, err
	}
	controlErr := raw.Control(func(fd uintptr) {
		var peer *unix.Ucred
		if peer, err = unix.GetsockoptUcred(int(fd), unix.SOL_SOCKET, unix.SO_PEERCRED); err == nil {
			c = credentials{int(peer.Pid), peer.Uid, append(peerGroups(fd), peer.Gid)}
		}
	})
	return c, errors.Join(controlErr, err)
}

// peerGroups returns the supplementary groups, or none if the kernel does not say.
func peerGroups(fd uintptr) []uint32 {
	const idSize = 4
	for size := uint32(64 * idSize); ; {
		groups := make([]uint32, size/idSize)
		_, _, errno := unix.Syscall6(unix.SYS_GETSOCKOPT, fd, unix.SOL_SOCKET, unix.SO_PEERGROUPS,
			uintptr(unsafe.Pointer(&groups[0])), uintptr(unsafe.Pointer(&size)), 0)
		if errno == 0 {
			return groups[:size/idSize]
		}
		if errno != unix.ERANGE { // With ERANGE, size is now what it takes.
			return nil
		}
	}
}
