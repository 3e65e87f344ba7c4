package e2e

import (
	"sync/atomic"
	"testing"

	"sprouttunnel/internal/lab/link"
	"sprouttunnel/internal/lab/testbed"
	"sprouttunnel/internal/packet"
)

func TestACallTakesTheNetworksOwnQueueUntilThatIsTurnedOff(t *testing.T) {
	l4s := steady(4)
	l4s.Queue = link.L4S
	w := newWorldOver(t, l4s)
	w.configure()
	w.connect()
	// Probes are smaller than any packet of the call.
	const probeBytes = 60
	var marked, unmarked atomic.Int64
	w.link.Intercept(testbed.Down, func(ip []byte) bool {
		if link.ECNOf(ip) == packet.ECT1 && len(ip) > probeBytes {
			marked.Add(1)
			unmarked.Store(0)
		} else {
			unmarked.Add(1)
		}
		return true
	})
	download := w.transfer(w.route(server4), testbed.Down)
	call := w.stream(testbed.Down, testbed.Voice) // only the relay sends, so it must ask for the lane
	eventually(t, "the call travels with ECT(1)", func() bool { return marked.Load() > 20 })
	if queue := w.laptop.peer().Receive.Queue; queue != "separate" && queue != "l4s" {
		t.Errorf("the laptop says that the queue is %q", queue)
	}
	saysAll(t, w.laptop.sprouttunnel("status"), "network queue")

	w.laptop.setExpert("call_lane", "false")
	saysAll(t, w.laptop.reload(), "reloaded")
	w.advances(download)
	heard := call.Received()
	eventually(t, "the call goes on unmarked", func() bool { return call.Received() > heard+20 && unmarked.Load() > 300 })
}
