package status

import (
	"fmt"
	"slices"
	"strings"
	"time"
)

// The states of a data plan.
const (
	PlanOK      = "ok"
	PlanNear    = "near" // from 80% of the cap
	PlanReached = "reached"
)

// A DataPlan is this month's use of one or more metered links.
type DataPlan struct {
	// Name is that of its table in the file, or else of its link.
	Name string `json:"name"`
	// Links are the interfaces that count against it now.
	Links     []string `json:"links"`
	UsedBytes uint64   `json:"used_bytes"`
	// CapBytes is zero if there is no cap.
	CapBytes uint64    `json:"cap_bytes"`
	ResetsAt time.Time `json:"resets_at"`
	State    string    `json:"state"`
	// AtCap is what the links carry at the cap: "calls" or "nothing".
	AtCap string `json:"at_cap,omitempty"`
}

// PlanOf returns the plan of a link, if that is metered.
func (s Snapshot) PlanOf(link string) (DataPlan, bool) {
	for _, p := range s.DataPlans {
		if slices.Contains(p.Links, link) {
			return p, true
		}
	}
	return DataPlan{}, false
}

// Left returns the bytes that remain, if there is a cap.
func (p DataPlan) Left() (bytes uint64, capped bool) {
	return p.CapBytes - min(p.UsedBytes, p.CapBytes), p.CapBytes > 0
}

// String describes the use to people.
func (p DataPlan) String() string {
	used, reset := size(float64(p.UsedBytes)), p.ResetsAt.Format("2 January")
	if p.CapBytes == 0 {
		return fmt.Sprintf("%s used, resets on %s", used, reset)
	}
	text := fmt.Sprintf("%s of %s used (%d%%)", used, size(float64(p.CapBytes)), 100*p.UsedBytes/p.CapBytes)
	switch p.State {
	case PlanReached:
		return fmt.Sprintf("%s: at the cap, so it carries %s until %s", text, strings.Replace(p.AtCap, "calls", "only calls", 1), reset)
	case PlanNear:
		text += ": near the cap"
	}
	return text + ", resets on " + reset
}
