package transport

import (
	"time"

	"sprouttunnel/internal/congestion"
	"sprouttunnel/internal/wire"
)

const (
	// heartbeatInterval is the silence after which Sprout's authors send one.
	heartbeatInterval = 50 * time.Millisecond
	// slowestHeartbeat bounds how long the end of an outage can go unnoticed.
	slowestHeartbeat = 200 * time.Millisecond
	// paperLinger is how long heartbeats outlast the data for the paper's
	// engines, which read unannounced silence as an outage.
	paperLinger = time.Second
	// dormantAfter is how long a Path keeps trying with neither a new packet nor
	// a word from the peer. Every protocol inside has retransmitted by then.
	dormantAfter = 10 * time.Second
)

// Deadline returns when to call Poll next, or congestion.Never. It is valid
// once Poll has returned zero.
func (p *Path) Deadline() time.Duration {
	at := min(p.heartbeatAt(), p.in.reportAt, p.conn.kept.expiresAt(), p.conn.resequencer.discardAt(), p.rescueAt())
	if p.hasData() {
		at = min(at, p.out.readyAt, p.dormantAt())
	}
	return at
}

func (p *Path) dormant(now time.Duration) bool { return now >= p.dormantAt() }

func (p *Path) dormantAt() time.Duration {
	if p.use == Standby {
		return p.activeAt + dormantAfter
	}
	return p.conn.activeAt + dormantAfter
}

// heartbeatAt returns when to draw feedback if no packet does. Heartbeats are
// what writes off a lost tail and replaces a lost report, so the window always
// reopens.
func (p *Path) heartbeatAt() time.Duration {
	s := &p.out
	at := never
	paper := p.conn.scheme.Reporting == congestion.ReportEachTick
	if p.hasData() || (paper && s.askedAt < s.dataAt+paperLinger) {
		interval := heartbeatInterval
		if p.AwaitingReply() && !paper {
			// In an outage heartbeats only pile up, so they thin out. The paper's
			// stay regular (section 3.2), which its figures for delay depend on.
			interval = min(max(interval, (s.askedAt-s.waitingSince)/4), slowestHeartbeat)
		}
		at = s.askedAt + interval
	}
	if s.flights.Len() > 0 && s.beatAt < s.dataAt {
		// Only a later datagram shows that the last one was lost (RFC 8985's tail loss probe).
		at = min(at, s.askedAt+heartbeatInterval)
	}
	if p.AwaitingReply() {
		// A report is overdue. Packets do not put this off: they may all be too large for the path.
		at = min(at, max(s.beatAt, s.waitingSince)+max(slowestHeartbeat, s.rtt+maxReportInterval))
	}
	if p.dormant(at) {
		return never
	}
	return at
}

// timeToNext is the pause to announce at the end of a flight. The longest one
// promises nothing.
func (p *Path) timeToNext(now time.Duration) time.Duration {
	if at := p.heartbeatAt(); at != never {
		return at - now
	}
	return wire.MaxTimeToNext
}
