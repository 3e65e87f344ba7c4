package history

import (
	"maps"
	"time"
)

const day = 24 * time.Hour

// A table is one bucket of the file. Its rows are in order of time.
type table struct {
	name string
	// step is the time that a row of tallies covers.
	step time.Duration
	keep time.Duration
	// budget is the bytes to which a large file cuts the table, oldest rows first.
	budget int
}

// Each table keeps a little more than its promise, so that a request for exactly that much finds it all.
var (
	secondsTable = table{"seconds", time.Second, time.Hour + time.Minute, 3 << 20}
	minutesTable = table{"minutes", time.Minute, 7*day + time.Hour, 12 << 20}
	daysTable    = table{"days", day, 367 * day, 12 << 20}
	eventsTable  = table{"events", 0, 367 * day, 3 << 20}
	callsTable   = table{"calls", 0, 367 * day, 6 << 20}

	tallyTables = []table{secondsTable, minutesTable, daysTable}
	tables      = []table{secondsTable, minutesTable, daysTable, eventsTable, callsTable}
)

// start returns when the row that covers an instant starts. A day starts at local midnight.
func (t table) start(at time.Time) time.Time {
	if t.step == day {
		year, month, date := at.Date()
		return time.Date(year, month, date, 0, 0, 0, 0, at.Location())
	}
	return at.Truncate(t.step)
}

// A key names a row: by its time in Unix milliseconds, and then by its series.
type key struct {
	time   int64
	series string
}

// wholeTunnel is the series that sums the others.
const wholeTunnel = ""

func keyAt(at time.Time, series string) key { return key{max(at.UnixMilli(), 0), series} }

// A batch is the rows that are not yet in the file. Tallies add to the file's, and the rest replace them.
type batch struct {
	tallies map[table]map[key]tally
	events  map[key]Event
	calls   map[key]Call
}

func newBatch() *batch {
	b := &batch{tallies: map[table]map[key]tally{}, events: map[key]Event{}, calls: map[key]Call{}}
	for _, t := range tallyTables {
		b.tallies[t] = map[key]tally{}
	}
	return b
}

func (b *batch) addTally(at time.Time, series string, t tally, to []table) {
	if t == (tally{}) {
		return
	}
	for _, table := range to {
		b.addRow(table, keyAt(table.start(at), series), t)
	}
}

func (b *batch) addRow(table table, k key, t tally) {
	t.add(b.tallies[table][k])
	b.tallies[table][k] = t
}

func (b *batch) addEvent(e Event) { b.events[keyAt(e.Time, string(e.Kind)+" "+e.Link+e.Client)] = e }

func (b *batch) putCall(c Call) { b.calls[keyAt(c.Start, "")] = c }

// absorb adds a later batch.
func (b *batch) absorb(later *batch) {
	for table, rows := range later.tallies {
		for k, t := range rows {
			b.addRow(table, k, t)
		}
	}
	maps.Copy(b.events, later.events)
	maps.Copy(b.calls, later.calls)
}

func (b *batch) rows() int {
	n := len(b.events) + len(b.calls)
	for _, rows := range b.tallies {
		n += len(rows)
	}
	return n
}

// forget drops what is older than age, or than its table keeps.
func (b *batch) forget(now time.Time, age time.Duration) {
	for table, rows := range b.tallies {
		oldest := now.Add(-min(age, table.keep)).UnixMilli()
		maps.DeleteFunc(rows, func(k key, _ tally) bool { return k.time < oldest })
	}
	oldest := now.Add(-age)
	maps.DeleteFunc(b.events, func(_ key, e Event) bool { return e.Time.Before(oldest) })
	maps.DeleteFunc(b.calls, func(_ key, c Call) bool { return c.end().Before(oldest) })
}

// shrink drops the oldest rows until at most limit are left.
func (b *batch) shrink(now time.Time, limit int) {
	for age := daysTable.keep; ; age /= 2 {
		if b.forget(now, age); b.rows() <= limit {
			return
		}
		if age < time.Second { // The rest is dated in the future.
			*b = *newBatch()
		}
	}
}
