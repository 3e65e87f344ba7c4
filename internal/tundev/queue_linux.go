package tundev

import (
	"errors"
	"os"

	"golang.org/x/sys/unix"
	"golang.zx2c4.com/wireguard/tun"
)

const (
	// readSegments holds 64 KiB cut into the smallest segments that IPv4 hosts
	// must accept, 536 bytes.
	readSegments = 128
	// maxPacket bounds a packet, with room to spare over the tunnel's MTU.
	maxPacket = 2048
	// writeBatch is how many packets wait to be merged: a little over 64 KiB
	// of full ones.
	writeBatch = 48
	// headroom is for the virtio header that the library puts before a packet.
	headroom = 16
	// slotBytes lets any packet become the head of a merged one. The extra
	// cache line keeps the slots from sharing cache sets.
	slotBytes = 1<<16 + 64
)

// ErrGone means that the device was deleted.
var ErrGone = errors.New("the tunnel's interface was deleted")

// errOversized reports a bulk packet whose segments do not fit maxPacket.
var errOversized = errors.New("a packet is far larger than the tunnel's MTU")

// A Queue reads and writes IP packets.
type Queue struct {
	device tun.Device
	fd     int
	// all are the queues of the device, this one included.
	all []*Queue

	segments [][]byte
	sizes    []int
	packets  [][]byte

	slots   []byte
	pending [][]byte
}

func newQueue(device tun.Device, fd int) *Queue {
	q := &Queue{
		device: device, fd: fd,
		segments: make([][]byte, readSegments),
		sizes:    make([]int, readSegments),
		packets:  make([][]byte, 0, readSegments),
		slots:    make([]byte, writeBatch*slotBytes),
		pending:  make([][]byte, 0, writeBatch),
	}
	arena := make([]byte, readSegments*maxPacket)
	for i := range q.segments {
		q.segments[i] = arena[i*maxPacket:][:maxPacket:maxPacket]
	}
	return q
}

// Fd returns the descriptor to wait on.
func (q *Queue) Fd() int { return q.fd }

// Read returns the packets of one read, or none if nothing waits. They are
// valid until the next Read. An error other than ErrGone means that something
// was lost, and may come with packets.
func (q *Queue) Read() (packets [][]byte, err error) {
	defer func() {
		// The library panics on a segment longer than its buffer, which
		// anyone who raises the interface's MTU can cause.
		if recover() != nil {
			packets, err = nil, errOversized
		}
	}()
	n, err := q.device.Read(q.segments, q.sizes, 0)
	switch {
	case err == nil:
	case errors.Is(err, unix.EAGAIN):
		return nil, nil
	case errors.Is(err, os.ErrClosed):
		return nil, ErrGone
	}
	q.packets = q.packets[:0]
	for i := range n {
		q.packets = append(q.packets, q.segments[i][:q.sizes[i]])
	}
	return q.packets, err
}

// Full reports whether the Queue needs a Flush before the next Write.
func (q *Queue) Full() bool { return len(q.pending) == writeBatch }

// Write copies a packet, which must not be empty, for the next Flush.
func (q *Queue) Write(packet []byte) {
	// The capacity stops merging at the largest IP packet.
	slot := q.slots[len(q.pending)*slotBytes:][: headroom : headroom+1<<16-1]
	q.pending = append(q.pending, append(slot, packet...))
}

// Flush hands the written packets to the kernel, merging those of one flow.
// They go by way of the queue with that index, where the kernel will then put
// the replies. It returns how many writes the kernel refused, and why.
func (q *Queue) Flush(queue int) (refused int, err error) {
	if len(q.pending) == 0 {
		return 0, nil
	}
	_, err = q.all[queue].device.Write(q.pending, headroom)
	q.pending = q.pending[:0]
	return countCauses(err), err
}

// countCauses counts the errors that were joined into err.
func countCauses(err error) int {
	if err == nil {
		return 0
	}
	joined, ok := err.(interface{ Unwrap() []error })
	if !ok {
		return 1
	}
	n := 0
	for _, cause := range joined.Unwrap() {
		n += countCauses(cause)
	}
	return n
}

// Close releases the queue.
func (q *Queue) Close() { _ = q.device.Close() }
