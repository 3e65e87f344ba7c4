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
			if queued = max(queued, back.in.queued); back.stalled(b.now) {
				t.Fatalf("stalled at %v, with %v of queue on the way back", b.now, back.in.queued)
			}
		}
	}
	if queued <= stallMargin {
		t.Errorf("the queue reached only %v", queued)
	}
}
