package tunnel

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"sprouttunnel/config"
	"sprouttunnel/internal/session"
	"sprouttunnel/internal/udp"
)

// A plainSession delivers each datagram as it is.
type plainSession struct{ session.Session }

func (plainSession) Receive(_ time.Duration, datagram []byte, _ session.AddrPair, deliver func([]byte)) bool {
	deliver(datagram)
	return true
}

// A namedRouter takes a datagram for the name of its peer.
type namedRouter struct {
	router
	peers map[string]*peer
}

func (namedRouter) accepts([]byte) bool { return true }

func (r namedRouter) peerForDatagram(_ *loop, datagram []byte, _ session.AddrPair) *peer {
	return r.peers[string(datagram)]
}

// A tracingDevice notes each packet with the queue by which it left.
type tracingDevice struct {
	device
	pending []string
	trace   *[]string
}

func (*tracingDevice) Full() bool            { return false }
func (d *tracingDevice) Write(packet []byte) { d.pending = append(d.pending, string(packet)) }

func (d *tracingDevice) Flush(queue int) (int, error) {
	for _, packet := range d.pending {
		*d.trace = append(*d.trace, fmt.Sprint(packet, queue))
	}
	d.pending = nil
	return 0, nil
}

func TestABusyPeerKeepsOneTUNQueueWhicheverLoopItReaches(t *testing.T) {
	r := namedRouter{peers: map[string]*peer{"a": newPeer(plainSession{}, config.Peer{}, 2), "b": newPeer(plainSession{}, config.Peer{}, 2)}}
	var trace []string
	var loops [2]*loop
	for i := range loops {
		loops[i] = &loop{index: i, router: r, loopGroup: new(loopGroup), device: &tracingDevice{trace: &trace}}
		loops[i].deliver = loops[i].deliverPacket
	}
	now := time.Hour
	for _, batch := range []struct {
		after       time.Duration
		loop        int
		peers, want string
	}{
		{0, 0, "a", "a0"},
		{0, 1, "b a b", "b1 a0 b1"},
		{deliveryMemory, 1, "a", "a0"},
		{deliveryMemory, 1, "a", "a0"},
		{2 * deliveryMemory, 1, "a", "a1"},
		{0, 0, "b a", "b0 a1"},
	} {
		now += batch.after
		l := loops[batch.loop]
		l.now, trace = now, nil
		for name := range strings.FieldsSeq(batch.peers) {
			l.receive(&udp.Datagram{Data: []byte(name)}, false)
		}
		l.flushDevice()
		if got := strings.Join(trace, " "); got != batch.want {
			t.Errorf("%+v: got %s", batch, got)
		}
	}
}
