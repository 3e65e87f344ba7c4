package tunnel

import "time"

// This many new associations within churnPeriod are more than restarts explain.
const (
	churnAssociations = 5
	churnPeriod       = time.Minute
)

// churn notices two machines that take turns with one key. A relay of the
// first release lets them, where later ones refuse one and say why.
type churn struct {
	periodEnd    time.Duration
	associations int
}

// add notes a new association. It returns true at most once in a churnPeriod.
func (c *churn) add(now time.Duration) bool {
	if now >= c.periodEnd {
		*c = churn{periodEnd: now + churnPeriod}
	}
	c.associations++
	return c.associations == churnAssociations
}
