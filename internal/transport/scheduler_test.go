package transport

import (
	"testing"
	"time"
)

func TestATransferPrefersACleanPathToANearerOneThatLoses(t *testing.T) {
	b := newBundle(t, true)
	b.add(Bonded, losing(0.03))
	clean := steady(20)
	clean.Delay = 35 * ms
	b.add(Bonded, clean)
	b.stream(3 * time.Second)
	transfer, _ := b.stream(500 * ms)
	b.run(time.Second)
	if prompt := b.within(50*ms, transfer); prompt < len(transfer)*95/100 {
		t.Errorf("of %d packets, %d did not wait for a repair", len(transfer), prompt)
	}
}

func TestAQueueOnTheWayBackIsNoStall(t *testing.T) {
	b := newBundle(t, true)
	s := b.add(Preferred, steady(4))
	var queued time.Duration
	for i := range 2000 {
		if b.send(firstTransfer, MTU); i%10 == 0 {
			b.sendFrom(b.conns[1], callFlow, 100)
		}
		b.run(2 * ms)
		if back := s.ends[1]; i > 1000 {
			if queued = max(queued, back.in.queued); back.out.stalled(b.now) {
				t.Fatalf("stalled at %v, with %v of queue on the way back", b.now, back.in.queued)
			}
		}
	}
	if queued <= stallMargin {
		t.Errorf("the queue reached only %v", queued)
	}
}

func TestAcksBeyondTheNearPathsShareDoNotBlockTheQueue(t *testing.T) {
	b := newBundle(t, true)
	long := steady(20)
	long.Delay = 150 * ms
	near, far := b.add(Bonded, steady(20)).ends[0], b.add(Bonded, long).ends[0]
	b.stream(3 * time.Second)
	b.run(time.Second)
	near.role.acksUntil, b.conns[0].scheduler.busiest = b.now+time.Second, far
	for range 200 {
		b.send(firstTransfer+1, bareAck)
	}
	if b.run(10 * ms); b.conns[0].queue.Bytes() > 0 {
		t.Errorf("%d bytes wait beside two idle paths", b.conns[0].queue.Bytes())
	}
}

func TestARepairDoesNotWaitForATestCopyOnALongPath(t *testing.T) {
	b := newBundle(t, true)
	b.add(Bonded, losing(0.03))
	b.stream(2 * time.Second)
	long := steady(20)
	long.Delay = 400 * ms
	b.add(Bonded, long)
	transfer, _ := b.stream(2 * time.Second)
	b.run(time.Second)
	if prompt := b.within(200*ms, transfer); prompt < len(transfer)*98/100 {
		t.Errorf("of %d packets, %d arrived within 200 ms", len(transfer), prompt)
	}
}
