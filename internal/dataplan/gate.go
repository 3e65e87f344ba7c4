package dataplan

import (
	"time"

	"sprouttunnel/internal/packet"
)

const (
	// maxMessage is the most TCP or QUIC payload that counts as a message and not as part of a transfer.
	maxMessage = 512
	// maxMedia is the largest packet of a call. Calls stay near 1,200 bytes, and transfers fill the MTU.
	maxMedia = 1350
	// A call needs some large packets, for TLS handshakes and signalling. Each connection
	// gets flowBurst bytes of them and flowRate a second, and all together get sharedBurst and sharedRate.
	flowBurst, flowRate     = 64_000, 500
	sharedBurst, sharedRate = 500_000, 2000
	// cutMemory is how long a transfer must be silent to be forgotten. TCP retries at least every two minutes.
	cutMemory = 5 * time.Minute
	// maxFlows bounds each of the two generations of flows.
	maxFlows = 2048
)

// A gate lets calls through and stops transfers. It works at the client alone, with any relay: a download
// whose packets are dropped is never acknowledged, so its sender stops.
//
// The zero value is ready. A gate is not safe for concurrent use.
type gate struct {
	shared bucket
	// A flow moves to recent when it is seen, and older is dropped when recent is full.
	recent, older map[packet.Flow]*gatedFlow
}

type gatedFlow struct {
	bucket
	// cutUntil is set once the flow has used up its allowance. Letting it trickle on would cost data all day.
	cutUntil time.Duration
}

// A bucket holds the bytes that were spent and are not yet earned back.
type bucket struct {
	spent float64
	at    time.Duration
}

func (b *bucket) has(now time.Duration, bytes int, burst, rate float64) bool {
	b.spent, b.at = max(b.spent-rate*max(now-b.at, 0).Seconds(), 0), max(now, b.at)
	return b.spent+float64(bytes) <= burst
}

// admits reports whether an IP packet may pass. Each direction of a connection has its own allowance.
func (g *gate) admits(now time.Duration, p []byte) bool {
	if !partOfTransfer(p) {
		return true
	}
	f := g.flow(packet.Classify(p))
	if now < f.cutUntil || !f.has(now, len(p), flowBurst, flowRate) {
		f.cutUntil = now + cutMemory
		return false
	}
	if !g.shared.has(now, len(p), sharedBurst, sharedRate) {
		return false
	}
	f.spent += float64(len(p))
	g.shared.spent += float64(len(p))
	return true
}

func partOfTransfer(p []byte) bool {
	if payload, isTCP := packet.TCPPayload(p); isTCP {
		return payload > maxMessage
	}
	return len(p) > maxMedia || packet.HTTP3Payload(p) > maxMessage
}

func (g *gate) flow(key packet.Flow) *gatedFlow {
	f := g.recent[key]
	if f != nil {
		return f
	}
	if f = g.older[key]; f == nil {
		f = new(gatedFlow)
	}
	if g.recent == nil || len(g.recent) == maxFlows {
		g.recent, g.older = map[packet.Flow]*gatedFlow{}, g.recent
	}
	g.recent[key] = f
	return f
}
