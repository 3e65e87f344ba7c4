package history

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"slices"
	"time"

	bolt "go.etcd.io/bbolt"

	"sprouttunnel/internal/api"
	"sprouttunnel/internal/status"
)

// Query asks a daemon for its history.
var Query = api.Endpoint[Request, Report]{Name: "history", Access: api.Members, Timeout: 20 * time.Second}

// Report answers a Query.
func (r *Recorder) Report(_ context.Context, request Request) (Report, error) {
	now := time.Now()
	p, err := newPeriod(now, request)
	if err != nil {
		return Report{}, err
	}
	r.mu.Lock()
	daemon := r.sampler.last
	var ongoing time.Time
	if c := r.sampler.calls.call; c != nil {
		ongoing = c.Start
	}
	r.mu.Unlock()

	g := newGathering(p, daemon.Role)
	report := Report{
		Version: Version, Role: daemon.Role, Interface: daemon.Interface, Enabled: r.store.isEnabled(),
		Since: p.since, Until: p.until, StepSeconds: p.step.Seconds(),
	}
	report.Notice = r.store.view(g.fromFile, func() { *g = *newGathering(p, daemon.Role) }, g.fromMemory)
	names := clientNames(daemon)
	g.fillSeries(&report, names)
	g.fillEvents(&report, names)
	g.fillCalls(&report, ongoing)
	return report, nil
}

// A period is a Request, fitted to the finest table that reaches back to its start.
type period struct {
	since, until time.Time
	table        table
	// A point covers step, which is zero if no point is wanted.
	step time.Duration
}

func newPeriod(now time.Time, r Request) (period, error) {
	p := period{since: r.Since.In(now.Location()), until: r.Until.In(now.Location()), table: daysTable}
	if r.Until.IsZero() || r.Until.After(now) {
		p.until = now.Round(0)
	}
	if oldest := now.Add(-daysTable.keep).Round(0); p.since.Before(oldest) {
		p.since = oldest
	}
	if !p.since.Before(p.until) {
		return p, errors.New("the period is empty: it must start before it ends, before now, and end within the last year")
	}
	for _, t := range slices.Backward(tallyTables) {
		if now.Sub(p.since) <= t.keep {
			p.table = t
		}
	}
	if points := min(r.Points, MaxPoints); points > 0 {
		rowsInPoint := int((p.until.Sub(p.since)-1)/p.table.step)/points + 1
		p.step = time.Duration(rowsInPoint) * p.table.step
	}
	return p, nil
}

// pointAt returns the start of the point that covers a row, in Unix milliseconds.
// Points keep their places as the period slides, so that a chart does not shimmer.
func (p period) pointAt(rowTime int64) int64 {
	if p.table == daysTable { // Days differ in length, so count them from noon.
		at := time.UnixMilli(rowTime).In(p.since.Location())
		_, offset := at.Zone()
		days := (at.Unix() + int64(offset) + 12*3600) / (24 * 3600)
		return at.AddDate(0, 0, -int(days%int64(p.step/day))).UnixMilli()
	}
	return rowTime - rowTime%p.step.Milliseconds()
}

// A gathering collects a period's rows from the file and from memory.
type gathering struct {
	period
	relay  bool
	totals map[string]tally
	points map[string]map[int64]tally
	events map[key]Event
	calls  map[key]Call
}

func newGathering(p period, role string) *gathering {
	return &gathering{
		period: p, relay: role == status.RoleRelay,
		totals: map[string]tally{}, points: map[string]map[int64]tally{}, events: map[key]Event{}, calls: map[key]Call{},
	}
}

// tables returns those to read. A relay's clients have no seconds.
func (g *gathering) tables() []table {
	if g.relay && g.table == secondsTable {
		return []table{secondsTable, minutesTable}
	}
	return []table{g.table}
}

func (g *gathering) addRow(t table, k key, row tally) {
	if t != g.table && k.series == wholeTunnel {
		return
	}
	total := g.totals[k.series]
	total.add(row)
	g.totals[k.series] = total
	if g.step == 0 || (g.relay && k.series != wholeTunnel) {
		return
	}
	if g.points[k.series] == nil {
		g.points[k.series] = map[int64]tally{}
	}
	at := g.pointAt(k.time)
	row.add(g.points[k.series][at])
	g.points[k.series][at] = row
}

func (g *gathering) fromFile(tx *bolt.Tx) error {
	until := g.until.UnixMilli() + 1
	for _, t := range g.tables() {
		err := t.scan(tx, t.start(g.since).UnixMilli(), until, func(k key, value []byte) error {
			row, err := decodeTally(value)
			g.addRow(t, k, row)
			return err
		})
		if err != nil {
			return err
		}
	}
	return errors.Join(
		scanJSON(tx, eventsTable, g.since.UnixMilli(), until, g.events),
		scanJSON(tx, callsTable, g.since.Add(-maxCall).UnixMilli(), until, g.calls))
}

func (g *gathering) fromMemory(b *batch) {
	for _, t := range g.tables() {
		since, until := t.start(g.since).UnixMilli(), g.until.UnixMilli()
		for k, row := range b.tallies[t] {
			if k.time >= since && k.time <= until {
				g.addRow(t, k, row)
			}
		}
	}
	maps.Copy(g.events, b.events)
	maps.Copy(g.calls, b.calls)
}

// clientNames returns a function that gives today's name for a stored client.
func clientNames(s status.Snapshot) func(id string) string {
	names := make(map[string]string, len(s.Peers))
	for _, p := range s.Peers {
		names[clientID(p.PublicKey)] = p.Name
	}
	return func(id string) string { return cmp.Or(names[id], id+"… (removed)") }
}

func (g *gathering) fillSeries(r *Report, nameOf func(string) string) {
	others := []Series{}
	for name, total := range g.totals {
		s := Series{Name: name, Figures: total.figures(g.until.Sub(g.since))}
		for _, at := range slices.Sorted(maps.Keys(g.points[name])) {
			start := time.UnixMilli(at).In(g.since.Location())
			// The last point is not over yet.
			span := min(g.step, max(g.until.Sub(start).Truncate(time.Second), time.Second))
			s.Points = append(s.Points, Point{Time: start, Figures: g.points[name][at].figures(span)})
		}
		if name == wholeTunnel {
			r.Total = s
			continue
		}
		if g.relay {
			s.Name = nameOf(name)
		}
		others = append(others, s)
	}
	slices.SortFunc(others, func(a, b Series) int {
		return cmp.Or(cmp.Compare(b.Send.Bytes+b.Receive.Bytes, a.Send.Bytes+a.Receive.Bytes), cmp.Compare(a.Name, b.Name))
	})
	if r.Links, r.Clients = others, []Series{}; g.relay {
		r.Links, r.Clients = r.Clients, r.Links
	}
}

func (g *gathering) fillEvents(r *Report, nameOf func(string) string) {
	r.Events = []Event{}
	for _, k := range slices.SortedFunc(maps.Keys(g.events), key.compare) {
		if e := g.events[k]; !e.Time.Before(g.since) && !e.Time.After(g.until) {
			if e.Client != "" {
				e.Client = nameOf(e.Client)
			}
			e.Text = e.describe()
			r.Events = append(r.Events, e)
		}
	}
	if excess := len(r.Events) - maxEvents; excess > 0 {
		r.Events, r.Truncated = r.Events[excess:], true
	}
}

func (g *gathering) fillCalls(r *Report, ongoing time.Time) {
	r.Calls = []Call{}
	for _, k := range slices.SortedFunc(maps.Keys(g.calls), key.compare) {
		if c := g.calls[k]; c.end().After(g.since) && !c.Start.After(g.until) {
			c.Ongoing = c.Start.Equal(ongoing) && time.Since(c.end()) < 3*time.Second
			r.Calls = append(r.Calls, c.explained())
		}
	}
	if excess := len(r.Calls) - maxCalls; excess > 0 {
		r.Calls, r.Truncated = r.Calls[excess:], true
	}
}
