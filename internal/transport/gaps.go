package transport

import (
	"slices"
	"sort"

	"sprouttunnel/internal/wire"
)

// A gapList is the ranges of a count that have not arrived, in ascending order.
type gapList []wire.Range

// find returns the index of the gap that holds all of r, if there is one.
func (l gapList) find(r wire.Range) (i int, found bool) {
	i = sort.Search(len(l), func(i int) bool { return l[i].To >= r.To })
	return i, i < len(l) && l[i].From <= r.From
}

// fill takes r out of its gap, and reports whether it lay in one.
func (l *gapList) fill(r wire.Range) bool {
	i, found := l.find(r)
	if !found {
		return false
	}
	switch g := &(*l)[i]; {
	case *g == r:
		*l = slices.Delete(*l, i, i+1)
	case g.From == r.From:
		g.From = r.To
	case g.To == r.To:
		g.To = r.From
	default:
		rest := wire.Range{From: r.To, To: g.To}
		g.To = r.From
		*l = slices.Insert(*l, i+1, rest)
	}
	return true
}

// dropBelow forgets what is missing below limit, and returns how much that was.
func (l *gapList) dropBelow(limit int64) (dropped int64) {
	gone := 0
	for i := 0; i < len(*l) && (*l)[i].From < limit; i++ {
		g := &(*l)[i]
		upTo := min(g.To, limit)
		dropped += upTo - g.From
		if g.From = upTo; g.From == g.To {
			gone++
		}
	}
	if gone > 0 {
		*l = slices.Delete(*l, 0, gone)
	}
	return dropped
}
