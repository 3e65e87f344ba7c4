package report

import (
	"fmt"
	"io"
	"slices"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf8"

	"sprouttunnel/internal/lab/measure"
)

// A metric is one figure as people see it.
type metric struct {
	name, unit string
	decimals   int
	of         func(*measure.Figures) float64
}

const mbit, ms = "Mbit/s", "ms"

var (
	capacity      = metric{"capacity", mbit, 2, func(f *measure.Figures) float64 { return f.CapacityMbps }}
	throughput    = metric{"throughput", mbit, 2, func(f *measure.Figures) float64 { return f.WireMbps }}
	utilization   = metric{"utilization", "%", 0, func(f *measure.Figures) float64 { return 100 * f.Utilization }}
	signalDelay   = metric{"signal delay p95", ms, 0, func(f *measure.Figures) float64 { return f.WireP95Ms }}
	omniscient    = metric{"omniscient p95", ms, 0, func(f *measure.Figures) float64 { return f.OmniscientP95Ms }}
	selfInflicted = metric{"self-inflicted delay", ms, 0, func(f *measure.Figures) float64 { return f.SelfInflictedMs }}
	power         = metric{"power", "Mbit/s²", 1, func(f *measure.Figures) float64 { return f.Power }}
	bulk          = metric{"bulk", mbit, 2, func(f *measure.Figures) float64 { return f.BulkMbps }}
	cross         = metric{"cross traffic", mbit, 2, func(f *measure.Figures) float64 { return f.CrossMbps }}
	page          = metric{"page p50", ms, 0, func(f *measure.Figures) float64 { return f.PageP50Ms }}
	fetch         = metric{"fetch p50", ms, 0, func(f *measure.Figures) float64 { return f.FetchP50Ms }}
	callDelay     = metric{"call p95", ms, 0, func(f *measure.Figures) float64 { return f.CallP95Ms }}
	callWorst     = metric{"call worst", ms, 0, func(f *measure.Figures) float64 { return f.CallWorstMs }}
	callInTime    = metric{"call in time", "%", 1, func(f *measure.Figures) float64 { return 100 * f.CallInTime }}
)

func (m metric) format(f *measure.Figures) string {
	return strconv.FormatFloat(m.of(f), 'f', m.decimals, 64)
}

// loadMetrics returns the figures of the loads that ran.
func (v view) loadMetrics() []metric {
	metrics := slices.DeleteFunc([]metric{bulk, cross, page, fetch}, func(m metric) bool { return !v.has(m) })
	if v.has(callDelay) {
		metrics = append(metrics, callDelay, callWorst, callInTime)
	}
	return metrics
}

// table returns a row of names, a row of units, and a row for each scheme.
func (v view) table() [][]string {
	metrics := append(v.loadMetrics(), throughput, selfInflicted)
	if !v.has(callDelay) {
		metrics = append(metrics, utilization, power)
	}
	rows := [][]string{{"scheme"}, {""}}
	for _, run := range v.runs {
		rows = append(rows, []string{run.Scheme})
	}
	for _, m := range metrics {
		rows[0], rows[1] = append(rows[0], m.name), append(rows[1], m.unit)
		for i, f := range v.figures {
			rows[2+i] = append(rows[2+i], m.format(f))
		}
	}
	return rows
}

func (v view) title(l *Link) string {
	return fmt.Sprintf("%s: %s of %s %s", printable(l.Name), v.direction, capacity.format(v.figures[0]), mbit)
}

// WriteTable writes a table of the schemes for each link and loaded direction.
func (r *Report) WriteTable(w io.Writer) error {
	var tables []string
	for i := range r.Links {
		l := &r.Links[i]
		for _, v := range l.views() {
			tables = append(tables, v.title(l)+"\n"+r.method(l)+"\n\n"+align(v.table()))
		}
	}
	return writeText(w, strings.Join(tables, "\n"))
}

// WriteDetail writes every figure of the first run, with the directions side by side.
func (r *Report) WriteDetail(w io.Writer) error {
	l := &r.Links[0]
	run := &l.Runs[0]
	both := view{figures: []*measure.Figures{&run.Down, &run.Up}}
	rows := [][]string{{"", "down", "up"}}
	for _, m := range append(both.loadMetrics(), capacity, throughput, utilization, signalDelay, omniscient, selfInflicted, power) {
		rows = append(rows, []string{m.name + " (" + m.unit + ")", m.format(&run.Down), m.format(&run.Up)})
	}
	return writeText(w, run.Scheme+" on "+printable(l.Name)+"\n"+r.method(l)+"\n\n"+align(rows))
}

func writeText(w io.Writer, text string) error {
	if _, err := io.WriteString(w, text); err != nil {
		return fmt.Errorf("write table: %w", err)
	}
	return nil
}

// align sets the first column to the left and the others, which hold numbers, to the right.
func align(rows [][]string) string {
	widths := make([]int, len(rows[0]))
	for _, row := range rows {
		for i, cell := range row {
			widths[i] = max(widths[i], utf8.RuneCountInString(cell))
		}
	}
	var b strings.Builder
	for _, row := range rows {
		fmt.Fprintf(&b, "%-*s", widths[0], row[0])
		for i, cell := range row[1:] {
			fmt.Fprintf(&b, "  %*s", widths[i+1], cell)
		}
		b.WriteByte('\n')
	}
	return b.String()
}

// printable replaces what would command a terminal or break XML.
func printable(name string) string {
	return strings.Map(func(r rune) rune {
		if unicode.IsGraphic(r) {
			return r
		}
		return utf8.RuneError
	}, name)
}
