package e2e

import (
	byteorder "encoding/binary"
	"net"
	"net/netip"
	"sync"
	"sync/atomic"

	"golang.org/x/sys/unix"

	"sprouttunnel/internal/lab/testbed"
	"sprouttunnel/internal/secure"
)

// A datagram is a UDP packet seen on the emulated link. Its slices are the
// link's own, and last only as long as the call that was given them.
type datagram struct {
	from, to netip.AddrPort
	// size counts the IP and UDP headers too.
	size            int
	header, payload []byte
}

func parseDatagram(packet []byte) (datagram, bool) {
	var addresses, udp []byte
	switch {
	case packet[0] == 0x45 && packet[9] == unix.IPPROTO_UDP:
		addresses, udp = packet[12:20], packet[20:]
	case packet[0]>>4 == 6 && packet[6] == unix.IPPROTO_UDP:
		addresses, udp = packet[8:40], packet[40:]
	default:
		return datagram{}, false
	}
	from, _ := netip.AddrFromSlice(addresses[:len(addresses)/2])
	to, _ := netip.AddrFromSlice(addresses[len(addresses)/2:])
	return datagram{
		from: netip.AddrPortFrom(from, byteorder.BigEndian.Uint16(udp)),
		to:   netip.AddrPortFrom(to, byteorder.BigEndian.Uint16(udp[2:])),
		size: len(packet), header: udp[:8], payload: udp[8:],
	}, true
}

func isTCP(packet []byte) bool {
	if packet[0]>>4 == 6 {
		return packet[6] == unix.IPPROTO_TCP
	}
	return packet[9] == unix.IPPROTO_TCP
}

func (d datagram) is(kind secure.Type) bool {
	got, _ := secure.Peek(d.payload)
	return got == kind
}

// setPorts rewrites an IPv4 datagram, which may go without a checksum.
func (d datagram) setPorts(from, to uint16) {
	byteorder.BigEndian.PutUint16(d.header, from)
	byteorder.BigEndian.PutUint16(d.header[2:], to)
	clear(d.header[6:])
}

// filter lets a datagram cross the link only if pass says so. It replaces the
// direction's last filter.
func (w *world) filter(direction testbed.Direction, pass func(datagram) bool) {
	w.link.Intercept(direction, func(packet []byte) bool {
		d, ok := parseDatagram(packet)
		return !ok || pass(d)
	})
}

func (w *world) unfilter() {
	w.link.Intercept(testbed.Down, nil)
	w.link.Intercept(testbed.Up, nil)
}

// count counts the datagrams that match, and lets all pass.
func (w *world) count(direction testbed.Direction, match func(datagram) bool) *atomic.Int64 {
	var n atomic.Int64
	w.filter(direction, func(d datagram) bool {
		if match(d) {
			n.Add(1)
		}
		return true
	})
	return &n
}

func anyDatagram(datagram) bool { return true }

// A recording is the payloads of some datagrams.
type recording struct {
	mu       sync.Mutex
	payloads [][]byte
}

func (r *recording) add(d datagram) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.payloads = append(r.payloads, append([]byte(nil), d.payload...))
}

func (r *recording) all() [][]byte {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.payloads
}

// listen counts the bytes that arrive at a socket, until it is closed.
func listen(conn *net.UDPConn) *atomic.Int64 {
	var total atomic.Int64
	go func() {
		for buf := make([]byte, 1<<16); ; {
			n, err := conn.Read(buf)
			if err != nil {
				return
			}
			total.Add(int64(max(n, 1))) // An empty datagram counts too.
		}
	}()
	return &total
}
