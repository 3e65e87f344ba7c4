package link

import (
	"cmp"
	"time"

	"sprouttunnel/internal/lab/trace"
)

const (
	// defaultBacklog is the wait that operators quote for turning on extra carriers.
	defaultBacklog = 50 * time.Millisecond
	// The extra carriers come on over carrierRamp, and go off after a carrierHold that did not need them.
	carrierRamp, carrierHold = 400 * time.Millisecond, time.Second
)

// An aggregation is the extra carriers that a base station gives a phone with a backlog.
type aggregation struct {
	on      bool
	onSince time.Duration
	// sent counts the bytes since heldSince.
	heldSince time.Duration
	sent      int
}

// budget returns the bytes that the phone may send in an opportunity at now.
func (a *aggregation) budget(c *Config, now time.Duration) int {
	share := c.Radio.Primary
	if share == 0 {
		return trace.OpportunityBytes
	}
	if a.on && now-a.heldSince >= carrierHold {
		onPrimary := share * trace.OpportunityBytes * float64(c.Trace.Index(now)-c.Trace.Index(a.heldSince))
		a.on, a.heldSince, a.sent = float64(a.sent) > onPrimary, now, 0
	}
	if a.on {
		share += (1 - share) * min((now-a.onSince).Seconds()/carrierRamp.Seconds(), 1)
	}
	return max(int(share*trace.OpportunityBytes), 1)
}

// served takes each packet that leaves the queue.
func (a *aggregation) served(r *Radio, p *Packet, now time.Duration) {
	if a.sent += len(p.Data); !a.on && now-p.queued >= cmp.Or(r.Backlog, defaultBacklog) {
		*a = aggregation{on: true, onSince: now, heldSince: now}
	}
}
