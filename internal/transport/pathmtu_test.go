package transport

import (
	"testing"
	"time"
)

// narrowPaths runs a test for sizes from the least to the most.
func narrowPaths(test func(mtu int)) {
	for mtu := safeMTU; mtu <= 1500; mtu += 77 {
		test(mtu)
	}
}

func TestTheFirstWindowCrossesAnyPath(t *testing.T) {
	narrowPaths(func(mtu int) {
		p := newPair(t, "", narrowedTo(mtu), narrowedTo(mtu))
		for range 10 {
			p.send(p.a, 1, MTU)
			p.send(p.b, 1, MTU)
		}
		if p.run(200 * ms); len(p.a.got) != 10 || len(p.b.got) != 10 {
			t.Errorf("MTU %d: of 10 packets each way, %d and %d arrived", mtu, len(p.a.got), len(p.b.got))
		}
	})
}

func TestTheSearchLosesNoPacketAndIsNotCongestion(t *testing.T) {
	narrowPaths(func(mtu int) {
		p := newPair(t, "", narrowedTo(mtu), steady(12))
		for range 1000 {
			p.send(p.a, 1, MTU)
			if p.run(4 * ms); p.a.out.report.Congested {
				t.Fatalf("MTU %d: %+v", mtu, p.a.out.report)
			}
		}
		p.run(time.Second)
		if got := p.stats(p.a).PathMTU; got > mtu || got <= mtu-searchPrecision || len(p.b.got) != 1000 {
			t.Errorf("MTU %d: found %d, and %d of 1000 packets arrived", mtu, got, len(p.b.got))
		}
	})
}

// TCP falls silent when a whole window is lost, and then tries single packets ever more rarely.
func TestABlackHoleIsFoundWithNoFurtherPackets(t *testing.T) {
	for name, c := range map[string]struct {
		mtu   int
		known time.Duration
	}{"a known path": {1500, 2 * time.Second}, "during a search": {1400, 300 * ms}} {
		for _, mtu := range []int{safeMTU, 900, 1260} {
			p := newPair(t, "", narrowedTo(c.mtu), steady(12))
			p.stream(c.known)
			p.run(100 * ms)
			p.a.relink(t, narrowedTo(mtu))
			p.stream(20 * ms)
			p.run(time.Second)
			id := p.send(p.a, 1, MTU)
			if p.run(100 * ms); !p.b.got[id] {
				t.Errorf("%s that narrows to %d: a packet was lost a second later", name, mtu)
			}
		}
	}
}
