package sprout

import (
	"time"

	"sprouttunnel/forecast"
	"sprouttunnel/internal/congestion/control"
)

const (
	// maxPacketBudget keeps a call usable on the slowest links, where one packet takes 40 ms.
	maxPacketBudget = 100 * ms
	// limitBurst is the time at a policer's rate that may leave at once, so that a host with late timers reaches it.
	limitBurst = 10 * ms
	// deadAfter is how long a path may deliver nothing, or send no word, before it counts as dead.
	deadAfter = 3 * time.Second
	// Beside an adaptive call, transfers take adaptiveShare of what they would beside any other, and
	// speed up over adaptiveRise. Such a call reads each rise in delay as a reason to slow down.
	adaptiveShare, adaptiveRise = 0.75, 2500 * ms
	// rivalGain times the foreign share is how much deeper than a rival's queue the window reaches.
	rivalGain = 2
)

// budgetFor returns how long a transfer's packet may queue at the carrier.
func (s *Sender) budgetFor(realTime bool) time.Duration {
	p := &s.params
	budget := p.Budget + min(scale(s.path.packetTime(), p.BudgetPackets), maxPacketBudget) + scale(s.path.minRTT, p.BudgetRTT)
	if !realTime {
		budget = max(budget, p.BulkBudget)
	}
	return budget
}

// linkRate is the most that the link is thought to carry.
func (s *Sender) linkRate() float64 { return min(s.path.sustained, s.rateLimit) }

// window returns the bytes that may be in flight if a packet may queue for budget.
func (s *Sender) window(now, budget time.Duration) float64 {
	p := &s.path
	if s.foreign.rival {
		// A share of the link takes a like share of the queue. This leaves TCP room to win it.
		return max(p.sustained, initialRate) * (p.minRTT + budget + scale(s.base.floor(), 1+rivalGain*s.foreign.share)).Seconds()
	}
	credit := min(p.lateness(now), s.params.LateCredit)
	// A longer path has more in flight, and needs a smaller cut.
	overrun := ratio(max(p.overdue-budget, 0), max(s.params.Overrun, p.minRTT))
	return max(p.rate*(p.minRTT+budget+credit).Seconds()/(1+overrun), s.leastWindow(), s.startup.window)
}

func (s *Sender) leastWindow() float64 {
	least := s.params.MinWindow * control.PacketBytes
	if !s.load.realTime && s.params.BulkBudget > 0 {
		least *= 2 // TCP acknowledges every second packet
	}
	return least
}

// pace returns the rate and the burst of bulk flows.
func (s *Sender) pace(now time.Duration) (rate, burst float64) {
	p, span := &s.path, max(s.params.PacingBurst, 2*minSleep)
	if s.surge.active(now) {
		return s.surge.rate, s.surge.rate * span.Seconds()
	}
	room := s.window(now, s.budget) - s.inFlight
	rate = max(p.rate+room/s.params.Settle.Seconds(), s.params.Trickle*s.priorityRate(now))
	switch {
	case s.foreign.rival: // TCP keeps its own clock: paced packets lose more at a full buffer than those that acknowledgements release
	case s.load.adaptive:
		rate = min(rate, p.rate)
	default: // on a long path a high gain would go unchecked for too long
		rate = min(rate, p.rate*(1+s.params.PacingGain*min(ratio(initialRTT, p.minRTT), 1)))
	}
	if s.rateLimit < rate {
		rate, span = s.rateLimit, max(span, limitBurst)
	}
	return rate, min(p.rate, s.rateLimit) * span.Seconds()
}

// callsRunFree reports whether calls may ignore the window: if they fit the link, if they slow down by
// themselves, or if the queue may be all another's. A policer or a dead path gives them no delay to slow down for.
func (s *Sender) callsRunFree(now time.Duration) bool {
	p, l := &s.path, &s.load
	queues := s.rateLimit == unlimited && max(p.stalled, p.silence(now)) < deadAfter
	return queues && (l.adaptive || s.foreign.suspected() && !l.hasBulk(now)) || l.callRate < s.priorityRate(now)
}

// overdrawn reports whether priority flows are held to priorityRate.
func (s *Sender) overdrawn(now time.Duration) bool {
	return s.rateLimit < unlimited || s.inFlight > s.window(now, s.budget+s.params.PriorityBudget)
}

// priorityRate is what may be sent past the window. When the reports say that
// nothing moves it falls fast, because all that is sent delays the recovery.
// When the reports themselves stop, the link is more likely fine.
func (s *Sender) priorityRate(now time.Duration) float64 {
	p := &s.path
	stalled, blind := ratio(p.stalled, s.params.Stall), ratio(p.silence(now), deadAfter)
	rate := p.rate / (1 + blind*blind*blind*blind)
	// An older report's trouble may have ended unseen.
	if p.lateness(now) <= forecast.Life {
		rate /= 1 + ratio(p.overdue, s.params.Overrun) + stalled*stalled
	}
	return max(min(rate, s.priorityLimit), minRate/2)
}
