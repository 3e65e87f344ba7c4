package dataplan

import (
	"slices"

	"sprouttunnel/config"
	"sprouttunnel/internal/session/links"
	"sprouttunnel/internal/status"
)

// Limits name the interfaces that may not carry everything. A Meter never changes those that it has handed out.
type Limits struct {
	// Spared links are kept for calls and failover.
	Spared []string
	// CallsOnly and Withheld links are at their caps. The latter carry nothing.
	CallsOnly, Withheld []string
}

var noLimits Limits

// Withholds reports that a link may carry nothing.
func (l *Limits) Withholds(link string) bool { return slices.Contains(l.Withheld, link) }

// Of returns the limit of a link that is not withheld.
func (l *Limits) Of(link string) links.Limit {
	switch {
	case slices.Contains(l.CallsOnly, link):
		return links.CallsOnly
	case slices.Contains(l.Spared, link):
		return links.Spared
	}
	return links.Unlimited
}

func limitsOf(plans []status.DataPlan, spareMetered bool) *Limits {
	l := new(Limits)
	for _, p := range plans {
		switch reached := p.State == status.PlanReached; {
		case reached && p.AtCap == config.AtCapNothing:
			l.Withheld = append(l.Withheld, p.Links...)
		case reached:
			l.CallsOnly = append(l.CallsOnly, p.Links...)
		case spareMetered:
			l.Spared = append(l.Spared, p.Links...)
		}
	}
	return l
}

func (l *Limits) equal(other *Limits) bool {
	return slices.Equal(l.Spared, other.Spared) && slices.Equal(l.CallsOnly, other.CallsOnly) && slices.Equal(l.Withheld, other.Withheld)
}
