package flowmeter

import (
	"math/bits"
	"time"

	"sprouttunnel/internal/packet"
)

const (
	// A second is steady if packets fall in minEighths of its eighths. Speech
	// comes every 20 to 60 ms, and web pages in bursts.
	minEighths = 7
	// A call has been steady for callAfter seconds. On QUIC's port, which seldom
	// carries one, it must outlast the loading of a page.
	callAfter, quicCallAfter = 3, 20
	quicPort                 = 443
	// callHold is the seconds for which a call may be unsteady, as when both sides are muted.
	callHold = 30
	// minCallPackets in a second tells a muted call from the keepalives after one.
	minCallPackets = 2
	// A transfer fills nine packets in ten to fullPacket, QUIC's least size (RFC 9000),
	// and is answered by packets that average under maxAck.
	fullPacket, maxAck = 1200, 200
	// maxCallRate, in bytes a second, is above a gallery of high-definition video.
	maxCallRate = 20_000_000 / 8
)

// A window is one direction's traffic in one second.
type window struct {
	bytes, packets, full uint64
	// eighths has a bit for each eighth of the second that had a packet.
	eighths uint8
}

func (w *window) add(now time.Duration, size int) {
	w.bytes += uint64(size)
	w.packets++
	if size >= fullPacket {
		w.full++
	}
	w.eighths |= 1 << (uint64(now) / uint64(time.Second/8) % 8)
}

func isTransfer(data, replies window) bool {
	return data.bytes > maxCallRate || (10*data.full > 9*data.packets && replies.bytes < maxAck*replies.packets)
}

// A callState judges a conversation by its seconds.
type callState struct {
	marked bool
	// background is set while the last packet sent had the lower-effort DSCP.
	background bool
	// steady and unsteady count the latest seconds of each kind in a row, and age all since the first steady one.
	steady, unsteady, age int64
}

func (s *callState) observe(key packet.Flow, w *[2]window) {
	regular := max(bits.OnesCount8(w[sent].eighths), bits.OnesCount8(w[received].eighths)) >= minEighths
	if key.Protocol != udp || s.background || !regular || isTransfer(w[sent], w[received]) || isTransfer(w[received], w[sent]) {
		s.pause(1)
		return
	}
	s.steady, s.unsteady, s.age = s.steady+1, 0, s.age+1
	if s.steady >= quicCallAfter || (s.steady >= callAfter && key.DestinationPort != quicPort) {
		s.marked = true
	}
}

func (s *callState) pause(seconds int64) {
	s.steady, s.unsteady, s.age = 0, s.unsteady+seconds, s.age+seconds
	if !s.marked || s.unsteady > callHold {
		*s = callState{background: s.background}
	}
}
