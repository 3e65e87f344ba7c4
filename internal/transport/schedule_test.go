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
