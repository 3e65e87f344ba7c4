package doctor

import (
	"context"

	"sprouttunnel/config"
	"sprouttunnel/internal/status"
)

func (e *exam) checkDataPlans(context.Context) (found []finding) {
	if e.daemon == nil {
		return nil
	}
	for _, p := range e.daemon.DataPlans {
		what := p.Name + ": " + p.String()
		switch p.State {
		case status.PlanOK:
			found = append(found, ok("%s", what)...)
		default:
			found = append(found, warn(what, "use another link, or raise its data cap in "+e.config.Path+" and reload")...)
		}
	}
	return found
}

// excludeCappedLinks keeps the checks off the links that may carry nothing, as the daemon keeps off them.
func (e *exam) excludeCappedLinks() {
	for _, p := range e.daemon.DataPlans {
		if p.State == status.PlanReached && p.AtCap == config.AtCapNothing {
			e.cappedLinks = append(e.cappedLinks, p.Links...)
		}
	}
	if e.config.Client != nil {
		e.config = e.config.WithoutInterfaces(e.cappedLinks)
	}
}
