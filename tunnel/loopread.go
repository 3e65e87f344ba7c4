package tunnel

import (
	"errors"
	"fmt"
	"time"

	"sprouttunnel/internal/bootclock"
	"sprouttunnel/internal/packet"
	"sprouttunnel/internal/session"
	"sprouttunnel/internal/tundev"
	"sprouttunnel/internal/udp"
	"sprouttunnel/internal/waiter"
)

// readInputs gives each input a quota of its own, since one read of the socket
// can bring hundreds of packets and one of the device only one.
func (l *loop) readInputs() error {
	if l.waiter.Ready(waiter.Woken) {
		l.runCalls()
	}
	for datagrams, packets := 0, 0; ; {
		fromSocket := false
		if datagrams < readQuota {
			for i, c := range l.carriers {
				if l.waiter.Ready(waiter.Carrier + i) {
					fromSocket = true
					datagrams += max(l.readCarrier(c), 1)
				}
			}
		}
		fromDevice := l.waiter.Ready(waiter.Device) && packets < readQuota
		if fromDevice {
			n, err := l.readDevice()
			if err != nil {
				return err
			}
			packets += max(n, 1)
		}
		// Looking again also finds the acknowledgements that the host has just
		// made, in time to share a datagram with the feedback.
		if !fromSocket && !fromDevice || !l.waiter.Check() {
			l.moved += datagrams + packets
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
	l.now = bootclock.At(instant)
	l.arrivals.Set(instant.UnixNano(), l.now)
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
	from := session.AddrPair{Remote: d.From, Local: d.To, Stream: stream, ECN: d.ECN}
	p := l.router.peerForDatagram(l, d.Data, from)
	if p == nil {
		return 1
	}
	arrived, used := l.arrivals.Convert(d.Arrived), &p.timers[l.index].usage
	if l.shedder.sheds(used, l.now, arrived) {
		l.drops.add(dropOverload, 1)
		return 1
	}
	l.delivered = 0
	p.mu.Lock()
	if queue := p.queueFor(l); queue != l.queue {
		l.flushDevice()
		l.queue = queue
	}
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
	if flows := l.loopGroup.flows; flows != nil {
		flows.Received(l.now, inner)
	}
	if l.device.Full() {
		l.flushDevice()
	}
	l.device.Write(inner)
}

func (l *loop) flushDevice() {
	if refused, err := l.device.Flush(l.queue); err != nil {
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
	if flows := l.loopGroup.flows; flows != nil {
		flows.Sent(l.now, packets)
	}
	p.mu.Unlock()
	l.touch(p)
	return len(packets), nil
}
