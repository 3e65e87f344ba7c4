package transport

import "time"

const (
	// heartbeatInterval is the silence after which Sprout's authors send one.
	heartbeatInterval = 50 * time.Millisecond
	// slowestHeartbeat bounds how long the end of an outage can go unnoticed.
	slowestHeartbeat = 200 * time.Millisecond
	// paperLinger is how long heartbeats outlast the data for the paper's
	// engines, which read unannounced silence as an outage.
	paperLinger = time.Second
)

// heartbeatAt returns when to ask for a report if no packet does. Heartbeats
// reveal a lost tail and replace a lost report, so the window always reopens.
// waiting says that packets are held back, and tail that a loss of the last datagram must be found soon.
func (s *sender) heartbeatAt(waiting, tail bool) time.Duration {
	at := never
	if waiting || (s.paper && s.askedAt < s.dataAt+paperLinger) {
		interval := heartbeatInterval
		if !s.paper && s.forecastRate > 0 {
			// A slow link takes longer than that over each packet, and heartbeats would fill a good part of it.
			interval = min(max(interval, timeFor(2*MTU, s.forecastRate)), slowestHeartbeat)
		}
		if s.awaitingReply() && !s.paper {
			// In an outage heartbeats only pile up, so they slow down. The paper's
			// stay regular (section 3.2), which its figures for delay depend on.
			interval = min(max(interval, (s.askedAt-s.waitingSince)/4), slowestHeartbeat)
		}
		at = s.askedAt + interval
	}
	if tail && s.beatAt < s.askedAt {
		// Only a later datagram shows that the last one was lost (RFC 8985's tail loss probe).
		at = min(at, s.askedAt+heartbeatInterval)
	}
	if s.awaitingReply() {
		// A report is overdue. Packets do not put this off: they may all be too large for the path.
		at = min(at, max(s.beatAt, s.waitingSince)+max(slowestHeartbeat, s.rtt+maxReportInterval))
	}
	return at
}
