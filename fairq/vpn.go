package fairq

import (
	"time"

	"sprouttunnel/internal/packet"
)

// vpnRun is how many packets in a row must look like a VPN's. One in four of QUIC's does by chance.
const vpnRun = 16

// flowOf returns the flow that a packet joins.
//
// Another VPN inside the tunnel is one conversation that holds both a call and a
// download. Its small packets are the voice and the keystrokes, so they get a flow
// of their own, and overtake the large ones as far as its replay window allows.
func (q *Queue) flowOf(now time.Duration, p []byte) *flow {
	key := packet.Classify(p)
	f := q.flowFor(key)
	f.packets++
	window := packet.ReplayWindow(p)
	if window == 0 {
		f.vpnPackets = 0
		return f
	}
	if f.vpnPackets = min(f.vpnPackets+1, vpnRun); f.vpnPackets < vpnRun || len(p) > maxKeystroke {
		return f
	}
	if f.head != nil && int(f.packets-f.head.number) >= window {
		// It must wait its turn. A drop makes the transfer inside shorten its queue.
		if now-f.head.at > standingWait {
			q.remove(f).free()
			q.stats.DroppedLimit++
		}
		return f
	}
	key.Small = true
	return q.flowFor(key)
}

// HeadOvertakes reports whether the packet that Head returns is one of another VPN's
// small ones. Those must gain no more on its large ones than they have in this queue.
func (q *Queue) HeadOvertakes() bool { return q.pick().key.Small }
