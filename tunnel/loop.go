package tunnel

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"time"

	"sprouttunnel/internal/congestion"
	"sprouttunnel/internal/packet"
	"sprouttunnel/internal/session"
	"sprouttunnel/internal/tundev"
	"sprouttunnel/internal/udp"
)

const (
	// In one pass a loop stops reading an input after readQuota packets, and
	// sending to a peer after sendQuota datagrams. Each is about a millisecond
	// of work at most, which bounds how long a flood delays anyone else.
	readQuota = 256
	sendQuota = 256
	// callBacklog is how many calls may wait for a loop before their callers do.
	callBacklog = 64
)

// A device is one queue of the TUN device, as tundev.Queue describes.
type device interface {
	Fd() int
	Read() ([][]byte, error)
	Full() bool
	Write(packet []byte)
	Flush() (refused int, err error)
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

// A loop moves packets between its carriers and one TUN queue. Each pass reads
// what waits, so that small packets can share datagrams, and then lets every
// session that was touched or is due send what it may.
type loop struct {
	index     int
	router    router
	loopGroup *loopGroup
	drops     drops

	// carriers has one for each path that a client has used. A relay has only the first, and its stream.
	carriers [session.MaxPaths]carrier
	// stream is the carrier in streamSlot, or nil without TCP.
	stream *streamCarrier
	// local is the address of the socket that it began with.
	local    netip.AddrPort
	device   device
	reader   *udp.Reader
	datagram [session.MaxDatagram]byte
	waiter   *waiter

	now      time.Duration
	arrivals arrivalClock
	shedder  shedder
	schedule schedule
	// pending are the peers to serve in this pass; spare is its other buffer.
	pending, spare []*timer
	// deliver is deliverPacket, bound once so that passing it does not allocate.
	deliver func(packet []byte)
	// delivered counts the packets of the present datagram.
	delivered int
	// refusals answer packets of the present datagram.
	refusals [][]byte

	calls   chan func()
	stopped chan struct{}
}

var errStopped = errors.New("the tunnel has stopped")

// newLoop takes over the socket and the device, unless it fails.
func newLoop(index int, socket *udp.Socket, d device, lg *loopGroup) (*loop, error) {
	w, err := newWaiter()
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
	w.watch(deviceInput, d.Fd())
	return l, nil
}

func (l *loop) close() {
	for _, c := range l.carriers {
		if c != nil {
			c.Close()
		}
	}
	l.device.Close()
	l.waiter.close()
}

// run returns nil when ctx ends, or an error if the device is lost.
func (l *loop) run(ctx context.Context) error {
	defer close(l.stopped)
	defer context.AfterFunc(ctx, l.waiter.wake)()
	for ctx.Err() == nil {
		if l.waiter.wait(clockNow(), l.deadline()) {
			if err := l.readInputs(); err != nil {
				return err
			}
		}
		l.serveAll()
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

// readInputs gives each input a quota of its own, since one read of the socket
// can bring hundreds of packets and one of the device only one.
func (l *loop) readInputs() error {
	if l.waiter.ready(wakeInput) {
		l.runCalls()
	}
	for datagrams, packets := 0, 0; ; {
		fromSocket := false
		if datagrams < readQuota {
			for i, c := range l.carriers {
				if l.waiter.ready(carrierInput + i) {
					fromSocket = true
					datagrams += max(l.readCarrier(c), 1)
				}
			}
		}
		fromDevice := l.waiter.ready(deviceInput) && packets < readQuota
		if fromDevice {
			n, err := l.readDevice()
			if err != nil {
				return err
			}
			packets += max(n, 1)
		}
		// Looking again also finds the acknowledgements that the host has just
		// made, in time to share a datagram with the feedback.
		if !fromSocket && !fromDevice || !l.waiter.check() {
			return nil
		}
	}
}

// readCarrier returns the work that it did, in packets.
func (l *loop) readCarrier(c carrier) (work int) {
	batch, overflowed, err := c.Read()
	if err != nil {
		l.loopGroup.reportFailure("receive", err)
	}
	l.drops.add(dropSocketOverflow, int(overflowed))
	instant := time.Now()
	l.now = sessionClock.at(instant)
	l.arrivals.set(instant.UnixNano(), l.now)
	timedAt := 0
	for i := range batch {
		if work += l.receive(&batch[i], c == l.stream); work-timedAt >= readQuota {
			l.now, timedAt = clockNow(), work
		}
	}
	l.flushDevice()
	return work
}

// receive returns the packets in a datagram, or one if there were none.
func (l *loop) receive(d *udp.Datagram, stream bool) int {
	from := session.AddrPair{Remote: d.From, Local: d.To, Stream: stream}
	p := l.router.peerForDatagram(l, d.Data, from)
	if p == nil {
		return 1
	}
	arrived, used := l.arrivals.arrival(d.Arrived), &p.timers[l.index].usage
	if l.shedder.sheds(used, l.now, arrived) {
		l.drops.add(dropOverload, 1)
		return 1
	}
	l.delivered = 0
	p.mu.Lock()
	authentic := p.session.Receive(arrived, d.Data, from, l.deliver)
	if l.delivered > 0 && p.sharesDelivery(l) {
		l.flushDevice() // under the lock, or another loop's packets could overtake these
	}
	for _, refusal := range l.refusals {
		p.session.Enqueue(l.now, refusal)
	}
	l.refusals = nil
	p.mu.Unlock()
	work := max(l.delivered, 1)
	if authentic {
		if stream && l.loopGroup.streams != nil {
			l.loopGroup.streams.Authenticate(from, p)
		}
		l.shedder.charge(used, l.now, work)
		l.touch(p)
	}
	return work
}

func (l *loop) deliverPacket(inner []byte) {
	l.delivered++
	if !l.router.accepts(inner) {
		l.drops.add(dropForeignSource, 1)
		return
	}
	if l.loopGroup.refuseIPv6 {
		if refusal := packet.RefuseIPv6(inner); refusal != nil {
			l.drops.add(dropNoRoute, 1)
			l.refusals = append(l.refusals, refusal)
			return
		}
	}
	if l.device.Full() {
		l.flushDevice()
	}
	l.device.Write(inner)
}

func (l *loop) flushDevice() {
	if refused, err := l.device.Flush(); err != nil {
		l.drops.add(dropDeviceWrite, refused)
		l.loopGroup.reportFailure("write to the interface", err)
	}
}

func (l *loop) readDevice() (int, error) {
	packets, err := l.device.Read()
	if errors.Is(err, tundev.ErrGone) {
		return 0, fmt.Errorf("%w: start the tunnel again", err)
	}
	if err != nil {
		l.drops.add(dropDeviceRead, 1)
		l.loopGroup.reportFailure("read from the interface", err)
	}
	if len(packets) == 0 {
		return 0, nil
	}
	// The packets of one read are segments of one original.
	p := l.router.peerForPacket(packets[0])
	if p == nil {
		l.drops.add(dropNoRoute, len(packets))
		return len(packets), nil
	}
	l.now = clockNow()
	p.mu.Lock()
	for _, packet := range packets {
		p.session.Enqueue(l.now, packet)
	}
	p.mu.Unlock()
	l.touch(p)
	return len(packets), nil
}

// touch has a peer served in this pass.
func (l *loop) touch(p *peer) {
	if t := &p.timers[l.index]; !t.pending {
		t.pending = true
		l.pending = append(l.pending, t)
	}
}

func (l *loop) serveAll() {
	touched := l.pending
	l.pending = l.spare[:0]
	for i, t := range touched {
		t.pending, touched[i] = false, nil
		l.serve(t, true)
	}
	l.spare = touched

	// The time is fixed first, so that a busy peer cannot keep the loop here.
	for now := clockNow(); ; {
		t := l.schedule.takeDue(now)
		if t == nil {
			return
		}
		l.serve(t, false)
	}
}

// serve sends what a session may send now, and sets its timer. It holds the
// lock while it sends, so that two loops cannot reorder one peer's datagrams.
func (l *loop) serve(t *timer, touched bool) {
	p := t.peer
	p.mu.Lock()
	defer p.mu.Unlock()
	if !touched && p.servedBy != l {
		return // another loop has taken the deadline over
	}
	p.servedBy, l.now = l, clockNow()
	deadline := congestion.Never
	if l.send(p.session) {
		deadline = max(p.session.Deadline(), l.now+1)
	} else {
		l.touch(p)
	}
	l.schedule.set(t, deadline)
	for e, ok := p.session.NextEvent(); ok; e, ok = p.session.NextEvent() {
		l.loopGroup.reportEvent(event{e, p})
	}
}

// send reports whether the session ran out of datagrams before its quota.
func (l *loop) send(s session.Session) (finished bool) {
	for range sendQuota {
		n, to := s.Poll(l.now, l.datagram[:])
		if finished = n == 0; finished {
			break
		}
		c := l.carriers[l.router.carrierFor(to)]
		if c.Write(l.datagram[:n], to.AddrPair); c.Full() {
			l.flush(c)
			l.now = clockNow()
		}
	}
	for _, c := range l.carriers {
		if c != nil {
			l.flush(c)
		}
	}
	return finished
}

func (l *loop) flush(c carrier) {
	if refused, err := c.Flush(); err != nil {
		l.drops.add(dropSendFailed, refused)
		l.loopGroup.reportFailure("send", err)
	}
}

// setCarrier takes over c, and closes the one that it replaces. Once the loop
// runs, only a call may use it.
func (l *loop) setCarrier(index int, c carrier) {
	l.waiter.watch(carrierInput+index, c.Fd())
	if old := l.carriers[index]; old != nil {
		old.Close()
	}
	l.carriers[index] = c
}

// post has the loop run f soon, without waiting for that.
func (l *loop) post(ctx context.Context, f func()) error {
	select {
	case l.calls <- f:
		l.waiter.wake()
		return nil
	case <-l.stopped:
		return errStopped
	case <-ctx.Done():
		return ctx.Err()
	}
}

// call runs f on the loop and waits for it. If ctx ends first, f may yet run.
func (l *loop) call(ctx context.Context, f func()) error {
	done := make(chan struct{})
	if err := l.post(ctx, func() { f(); close(done) }); err != nil {
		return err
	}
	select {
	case <-done:
		return nil
	case <-l.stopped:
		return errStopped
	case <-ctx.Done():
		return ctx.Err()
	}
}

func (l *loop) runCalls() {
	l.waiter.clearWake()
	l.now = clockNow()
	for range len(l.calls) {
		(<-l.calls)()
	}
}
