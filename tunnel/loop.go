package tunnel

import (
	"context"
	"net/netip"
	"time"

	"sprouttunnel/internal/bootclock"
	"sprouttunnel/internal/session"
	"sprouttunnel/internal/udp"
	"sprouttunnel/internal/waiter"
)

const (
	// In one pass a loop stops reading an input after readQuota packets, and
	// sending to a peer after sendQuota datagrams. Each is about a millisecond
	// of work at most, which bounds how long a flood delays anyone else.
	readQuota = 256
	sendQuota = 256
)

// A device is one queue of the TUN device, as tundev.Queue describes.
type device interface {
	Fd() int
	Read() ([][]byte, error)
	Full() bool
	Write(packet []byte)
	Flush(queue int) (refused int, err error)
	Close()
}

// A router is what differs between a client's loop and a relay's.
type router interface {
	peerForPacket(packet []byte) *peer
	// peerForDatagram returns nil if it has dealt with the datagram, or counted it.
	peerForDatagram(l *loop, datagram []byte, from session.AddrPair) *peer
	// carrierFor returns the index of the carrier that sends a datagram.
	carrierFor(session.Destination) int
	// accepts reports whether a packet from the tunnel may enter the host.
	accepts(packet []byte) bool
}

// clockNow is the time that sessions run on.
func clockNow() time.Duration { return bootclock.At(time.Now()) }

// A loop moves packets between its carriers and one TUN queue. Each pass reads
// what waits, so that small packets can share datagrams, and then lets every
// session that was touched or is due send what it may.
type loop struct {
	index     int
	router    router
	loopGroup *loopGroup
	drops     drops

	// carriers has one for each path that a client has used, and then one for each of their
	// call lanes. A relay has only the first, and its stream.
	carriers [2 * session.MaxPaths]carrier
	// stream is the carrier in streamSlot, or nil without TCP.
	stream *streamCarrier
	// local is the address of the socket that it began with.
	local    netip.AddrPort
	device   device
	reader   *udp.Reader
	datagram [session.MaxDatagram]byte
	waiter   *waiter.Waiter

	now      time.Duration
	arrivals bootclock.Arrivals
	shedder  shedder
	schedule schedule
	// pending are the peers to serve in this pass; spare is its other buffer.
	pending, spare []*timer
	// deliver is deliverPacket, bound once so that passing it does not allocate.
	deliver func(packet []byte)
	// moved counts the packets that this pass has read or sent.
	moved int
	// queue is the TUN queue by which the packets written to device will leave.
	queue int
	// delivered counts the packets of the present datagram.
	delivered int
	// refusals answer packets of the present datagram.
	refusals [][]byte

	calls   chan func()
	stopped chan struct{}
}

// newLoop takes over the socket and the device, unless it fails.
func newLoop(index int, socket *udp.Socket, d device, lg *loopGroup) (*loop, error) {
	w, err := waiter.New()
	if err != nil {
		return nil, err
	}
	l := &loop{
		index: index, loopGroup: lg, local: socket.LocalAddr(), device: d, waiter: w,
		reader: udp.NewReader(),
		calls:  make(chan func(), callBacklog), stopped: make(chan struct{}),
	}
	l.deliver = l.deliverPacket
	l.setCarrier(0, newUDPCarrier(socket, l.reader))
	w.Watch(waiter.Device, d.Fd())
	return l, nil
}

func (l *loop) close() {
	for _, c := range l.carriers {
		if c != nil {
			c.Close()
		}
	}
	l.device.Close()
	l.waiter.Close()
}

// run returns nil when ctx ends, or an error if the device is lost.
func (l *loop) run(ctx context.Context) error {
	defer close(l.stopped)
	defer context.AfterFunc(ctx, l.waiter.Wake)()
	for ctx.Err() == nil {
		hasInput := l.waiter.Wait(clockNow(), l.deadline(), l.moved)
		if l.moved = 0; hasInput {
			if err := l.readInputs(); err != nil {
				return err
			}
		}
		l.serveAll()
		l.loopGroup.onActivity()
	}
	return nil
}

// deadline is when the loop next has work of its own.
func (l *loop) deadline() time.Duration {
	if len(l.pending) > 0 {
		return 0
	}
	return l.schedule.next()
}

// setCarrier takes over c, and closes the one that it replaces. Once the loop
// runs, only a call may use it.
func (l *loop) setCarrier(index int, c carrier) {
	l.waiter.Watch(waiter.Carrier+index, c.Fd())
	if old := l.carriers[index]; old != nil {
		old.Close()
	}
	l.carriers[index] = c
}
