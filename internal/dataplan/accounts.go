// Package dataplan counts the data that metered links use, and says what each may still carry.
//
// Use comes from the interfaces' own counters, so it includes headers, copies,
// TCP's retransmissions and traffic outside the tunnel, as a carrier's bill does.
// A Meter is safe for concurrent use, and does nothing slow on the packet path.
package dataplan

import (
	"maps"
	"path"
	"slices"
	"strings"
	"time"

	"sprouttunnel/config"
	"sprouttunnel/internal/status"
)

// A device is one reading of a network interface.
type device struct {
	name  string
	index int
	// bytes is the running total of IP packets in both directions.
	bytes uint64
	// flagged is set if NetworkManager calls it metered.
	flagged bool
}

// A counter is the last reading of a metered device, and the plan that pays for what follows.
type counter struct {
	device
	plan config.DataPlan
}

// accounts turn readings into each plan's use. They read no clock and do no I/O.
type accounts struct {
	plans []config.DataPlan
	// days holds each plan's use by the plan's name, in lower case.
	days map[string]daily
	// counters are the metered devices, in order of index.
	counters []counter
}

// planFor returns the plan of a device, if that is metered.
func (a *accounts) planFor(d device) (plan config.DataPlan, metered bool) {
	for _, plan := range a.plans {
		if matched, _ := path.Match(strings.ToLower(plan.Name), strings.ToLower(d.name)); matched { // The configuration has checked it.
			return plan, plan.Metered == config.MeteredAlways || plan.Metered == config.MeteredAuto && d.flagged
		}
	}
	return config.DataPlan{Name: d.name, Metered: config.MeteredAuto, ResetDay: 1}, d.flagged
}

// read charges what the metered devices have carried since the last reading, and returns the sum.
func (a *accounts) read(now time.Time, devices []device) (charged uint64) {
	var next []counter
	for _, d := range devices {
		// A total that has fallen belongs to a new device.
		if i := slices.IndexFunc(a.counters, func(c counter) bool { return c.index == d.index }); i >= 0 && d.bytes > a.counters[i].bytes {
			last := a.counters[i]
			a.charge(strings.ToLower(last.plan.Name), now, d.bytes-last.bytes)
			charged += d.bytes - last.bytes
		}
		if plan, metered := a.planFor(d); metered {
			next = append(next, counter{d, plan})
		}
	}
	a.counters = next
	return charged
}

func (a *accounts) charge(name string, now time.Time, bytes uint64) {
	if a.days[name] == nil {
		a.days[name] = daily{}
		a.forgetOldPlans(now)
	}
	a.days[name].add(now, bytes)
}

// forgetOldPlans bounds the file, since some phones give their interface a new name each time.
func (a *accounts) forgetOldPlans(now time.Time) {
	maps.DeleteFunc(a.days, func(_ string, d daily) bool { return len(d) > 0 && d.latest() < day(now.AddDate(0, 0, -keptDays)) })
}

// describe lists the configured plans, and then the links that only NetworkManager calls metered.
func (a *accounts) describe(now time.Time) (all []status.DataPlan) {
	plans := slices.DeleteFunc(slices.Clone(a.plans), func(p config.DataPlan) bool { return p.Metered == config.MeteredNever })
	for _, c := range a.counters {
		if !slices.Contains(plans, c.plan) {
			plans = append(plans, c.plan)
		}
	}
	for _, plan := range plans {
		from, to := period(now, plan.ResetDay)
		s := status.DataPlan{Name: plan.Name, Links: []string{}, UsedBytes: a.days[strings.ToLower(plan.Name)].sum(from, to), CapBytes: plan.Cap, ResetsAt: to, State: status.PlanOK}
		for _, c := range a.counters {
			if c.plan.Name == plan.Name {
				s.Links = append(s.Links, c.name)
			}
		}
		if plan.Cap > 0 {
			s.AtCap = plan.AtCap
			if s.UsedBytes >= plan.Cap {
				s.State = status.PlanReached
			} else if s.UsedBytes >= plan.Cap/100*warningPercent {
				s.State = status.PlanNear
			}
		}
		all = append(all, s)
	}
	return all
}

// warningPercent is the share of a cap from which it is near.
const warningPercent = 80
