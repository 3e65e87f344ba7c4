package sprout

import (
	"time"

	"sprouttunnel/forecast"
)

// Params are one trade-off between delay and throughput. `make tune` chooses them.
type Params struct {
	// Tuning is the receiver's.
	forecast.Tuning

	// The delay budget is Budget, plus the time of BudgetPackets full packets,
	// BudgetAccess times the link's access delay and BudgetRTT times the round trip.
	Budget                                 time.Duration
	BudgetPackets, BudgetAccess, BudgetRTT float64
	// BulkBudget is the least budget while there is no real-time flow.
	BulkBudget time.Duration
	// BulkRate is the least part of the sustained rate that then counts as the forecast.
	BulkRate float64
	// PriorityBudget is how much longer sparse and real-time flows may queue.
	PriorityBudget time.Duration
	// Overrun is the delay beyond the budget that halves the window, and MinWindow the least window in packets.
	Overrun time.Duration
	MinWindow float64
	// LateCredit is how late a report may be, and the link still be taken to have kept delivering.
	LateCredit time.Duration
	// Stall is the time without progress that halves what is sent past the window.
	Stall time.Duration

	// PacingGain is how far the pace may exceed the forecast to fill the window.
	PacingGain float64
	// Settle is the time over which the pace closes a gap to the window.
	Settle time.Duration
	// PacingBurst is the time at the forecast rate that may leave at once.
	PacingBurst time.Duration
	// Lead is how many packets may leave ahead of the pace right after a frame of a call.
	Lead float64
	// Trickle is the part of the safe rate left to bulk flows when the window is shut.
	Trickle float64

	// Reports take ReportShare of the slower direction, and come at most once in MinReportInterval.
	ReportShare       float64
	MinReportInterval time.Duration
}

const ms = time.Millisecond

// Profile returns the parameters of "latency", "throughput", or else "balanced".
func Profile(name string) Params {
	p := Params{
		Tuning: forecast.Tuning{Confidence: 0.8, Wander: 0.16, Headroom: 1.8, Burst: 8 * ms, Slack: 2500 * time.Microsecond},
		BudgetPackets: 2.4, BudgetAccess: 0.6, BudgetRTT: 0.15, BulkBudget: 120 * ms, BulkRate: 0.8, PriorityBudget: 45 * ms,
		Overrun: 120 * ms, MinWindow: 3, LateCredit: 16 * ms, Stall: 100 * ms,
		PacingGain: 0.9, Settle: 35 * ms, PacingBurst: 5 * ms, Lead: 3, Trickle: 0.08,
		ReportShare: 0.04, MinReportInterval: 8 * ms,
	}
	switch name {
	case "latency":
		p = Params{
			Tuning: forecast.Tuning{Confidence: 0.88, Wander: 1.2, Headroom: 10, Burst: ms, Slack: ms},
			Budget: 14 * ms, BudgetPackets: 0.4, BudgetAccess: 0.5, BudgetRTT: 0.1, PriorityBudget: 50 * ms,
			Overrun: 55 * ms, MinWindow: 1.25, LateCredit: ms, Stall: 150 * ms,
			PacingGain: 0.8, Settle: 8 * ms, PacingBurst: 12 * ms, Lead: 3, Trickle: 0.3,
			ReportShare: 0.2, MinReportInterval: 2 * ms,
		}
	case "throughput":
		p.Confidence, p.Budget = 0.6, 40*ms
	}
	return p
}

// FixBudget makes the delay budget one number, whatever the link and the flows.
func (p *Params) FixBudget(budget time.Duration) {
	p.Budget, p.BudgetPackets, p.BudgetAccess, p.BudgetRTT, p.BulkBudget = budget, 0, 0, 0, 0
}
