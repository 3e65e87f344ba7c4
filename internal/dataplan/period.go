package dataplan

import (
	"maps"
	"slices"
	"time"
)

// keptDays covers the longest month twice, so that a few days under a wrong clock push out none that count.
const keptDays = 62

// daily is a plan's use by local date. A new reset day or a corrected clock only changes which days are added up.
type daily map[string]uint64

func day(t time.Time) string { return t.Format(time.DateOnly) }

func (d daily) add(now time.Time, bytes uint64) {
	if d[day(now)] += bytes; len(d) > keptDays {
		delete(d, slices.Min(slices.Collect(maps.Keys(d))))
	}
}

func (d daily) latest() string { return slices.Max(slices.Collect(maps.Keys(d))) }

func (d daily) sum(from, to time.Time) (bytes uint64) {
	first, end := day(from), day(to)
	for date, n := range d {
		if date >= first && date < end {
			bytes += n
		}
	}
	return bytes
}

// period returns the billing month that holds now. A month that lacks the reset day resets on its last.
func period(now time.Time, resetDay int) (from, to time.Time) {
	reset := func(months time.Month) time.Time {
		last := time.Date(now.Year(), now.Month()+months+1, 0, 12, 0, 0, 0, time.UTC)
		start := time.Date(last.Year(), last.Month(), min(resetDay, last.Day()), 0, 0, 0, 0, now.Location())
		if start.Hour() == 23 { // Summer time has skipped this midnight.
			start = start.Add(time.Hour)
		}
		return start
	}
	if now.Before(reset(0)) {
		return reset(-1), reset(0)
	}
	return reset(0), reset(1)
}
