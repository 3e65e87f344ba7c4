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
	Overrun   time.Duration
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

const us, ms = time.Microsecond, time.Millisecond

// Profile returns the parameters of "latency", "throughput", or else "balanced".
func Profile(name string) Params {
	p := Params{
		Tuning: forecast.Tuning{Confidence: 0.87, Wander: 0.11, Headroom: 1.8, Burst: 5700 * us, Slack: 3 * ms},
		Budget: 4100 * us, BudgetPackets: 3.4, BudgetAccess: 0.6, BudgetRTT: 0.04, BulkBudget: 130 * ms, BulkRate: 0.85, PriorityBudget: 40 * ms,
		Overrun: 190 * ms, MinWindow: 2.5, LateCredit: 7 * ms, Stall: 66 * ms,
		PacingGain: 1.6, Settle: 26 * ms, PacingBurst: 3900 * us, Lead: 2.6, Trickle: 0.06,
		ReportShare: 0.045, MinReportInterval: 11 * ms,
	}
	switch name {
	case "latency":
		p = Params{
			Tuning: forecast.Tuning{Confidence: 0.94, Wander: 1.2, Headroom: 8.1, Burst: 1200 * us, Slack: 750 * us},
			Budget: 17 * ms, BudgetPackets: 0.24, BudgetAccess: 0.53, BudgetRTT: 0.049, PriorityBudget: 63 * ms,
			Overrun: 130 * ms, MinWindow: 1.6, LateCredit: 1200 * us, Stall: 130 * ms,
			PacingGain: 0.67, Settle: 3500 * us, PacingBurst: 15 * ms, Lead: 2.4, Trickle: 0.26,
			ReportShare: 0.32, MinReportInterval: 1800 * us,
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
