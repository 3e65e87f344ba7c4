package sprout

import (
	"time"

	"sprouttunnel/forecast"
)

// Params are one trade-off between delay and throughput. `make tune` chooses them.
type Params struct {
	// Tuning is the receiver's.
	forecast.Tuning

	// The delay budget is Budget, plus the time of BudgetPackets full packets
	// and BudgetRTT times the round trip.
	Budget                   time.Duration
	BudgetPackets, BudgetRTT float64
	// CallShare is the part of the forecast that bulk flows may fill beside a real-time flow.
	CallShare float64
	// BulkBudget is the least budget while there is no real-time flow.
	BulkBudget time.Duration
	// PriorityBudget is how much longer sparse and real-time flows may queue.
	PriorityBudget time.Duration
	// Overrun is the delay beyond the budget that halves the window, and MinWindow the least window in packets.
	Overrun   time.Duration
	MinWindow float64
	// LateCredit is how late a report may be, and the link still be taken to have kept delivering.
	LateCredit time.Duration
	// Stall is the time without an arrival that halves what is sent past the window.
	Stall time.Duration

	// PacingGain is how far the pace may exceed the forecast to fill the window.
	PacingGain float64
	// Settle is the time over which the pace closes a gap to the window.
	Settle time.Duration
	// PacingBurst is the time at the forecast rate that may leave at once.
	PacingBurst time.Duration
	// Trickle is the part of the priority flows' rate that is left to bulk flows when the window is shut.
	Trickle float64

	// Reports take ReportShare of the traffic that they describe, or twice that share of
	// the way back if that is less. They come at most once in MinReportInterval.
	ReportShare       float64
	MinReportInterval time.Duration
}

const us, ms = time.Microsecond, time.Millisecond

// Profile returns the parameters of "latency", "throughput", or else "balanced".
func Profile(name string) Params {
	p := Params{
		Tuning: forecast.Tuning{Confidence: 0.65, Wander: 0.12, Headroom: 1.8, Burst: 5700 * us, Slack: 3500 * us},
		Budget: 7 * ms, BudgetPackets: 1.5, BudgetRTT: 0.04, CallShare: 0.71, BulkBudget: 106 * ms, PriorityBudget: 30 * ms,
		Overrun: 170 * ms, MinWindow: 2.5, LateCredit: 40 * ms, Stall: 25 * ms,
		PacingGain: 1.3, Settle: 20 * ms, PacingBurst: 3 * ms, Trickle: 0.03,
		ReportShare: 0.045, MinReportInterval: 6 * ms,
	}
	switch name {
	case "latency":
		p = Params{
			Tuning: forecast.Tuning{Confidence: 0.95, Wander: 1.8, Headroom: 2, Burst: 270 * us, Slack: 830 * us},
			Budget: 34 * ms, BudgetPackets: 0.3, BudgetRTT: 0.047, CallShare: 1, PriorityBudget: 29 * ms,
			Overrun: 24 * ms, MinWindow: 1.8, LateCredit: 1100 * us, Stall: 1100 * ms,
			PacingGain: 0.82, Settle: 7700 * us, PacingBurst: 35 * ms, Trickle: 0.25,
			ReportShare: 0.36, MinReportInterval: 1200 * us,
		}
	case "throughput":
		p.CallShare, p.Budget = 1, 40*ms
	}
	return p
}

// FixBudget makes the delay budget one number, whatever the link and the flows.
func (p *Params) FixBudget(budget time.Duration) {
	p.Budget, p.BudgetPackets, p.BudgetRTT, p.BulkBudget = budget, 0, 0, 0
}
