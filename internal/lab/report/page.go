package report

import (
	"bytes"
	_ "embed"
	"fmt"
	"html/template"
	"slices"
)

//go:embed page.tmpl
var templates string

// A section is one direction of one link on the page.
type section struct {
	Title, Method       string
	Head, Rows          [][]string
	Scatters, Timelines []*chart
}

// HTML returns one page that needs no other file, no script and no network.
// Every run must have its time series.
func (r *Report) HTML() ([]byte, error) {
	var sections []section
	for i := range r.Links {
		l := &r.Links[i]
		views := l.views()
		if len(l.Runs) == 1 {
			views = l.bothViews()
		}
		for _, v := range views {
			rows := v.table()
			s := section{Title: v.title(l), Method: r.method(l), Head: rows[:2], Rows: rows[2:]}
			if len(v.runs) > 1 {
				s.Scatters = v.scatters()
			}
			for run := range v.runs {
				s.Timelines = append(s.Timelines, v.timelines(run)...)
			}
			sections = append(sections, s)
		}
	}
	return render("page", sections)
}

// A picture is a few charts in one SVG file.
type picture struct {
	Title, Method string
	Width, Height float64
	Charts        []*chart
}

// SVG returns one picture of the first link's first loaded direction: the
// first scheme over time and, if there are others, how they all compare.
func (r *Report) SVG() ([]byte, error) {
	const border, heading = 12.0, 56.0
	l := &r.Links[0]
	v := l.views()[0]
	p := picture{Title: v.title(l), Method: r.method(l), Width: 2 * (timelineWidth + border), Height: heading + timelineHeight + border}
	rate, delay := v.rateChart(0), v.delayChart(v.rivals()...)
	rate.X, rate.Y, delay.X, delay.Y = border, heading, border+timelineWidth, heading
	p.Charts = []*chart{rate, delay}
	if len(v.runs) > 1 {
		scatter := v.scatters()[0]
		scatter.X, scatter.Y = border, heading
		rate.X, delay.Y = delay.X, heading+timelineHeight
		p.Charts, p.Height = append(p.Charts, scatter), heading+scatterHeight+border
	}
	return render("picture", p)
}

// rivals returns the first reference, if there is one, and the first scheme.
func (v view) rivals() []int {
	if reference := slices.IndexFunc(v.runs, func(r Run) bool { return !r.Tunnel }); reference > 0 {
		return []int{reference, 0}
	}
	return []int{0}
}

// render parses the templates each time, so that the daemon's start does not pay for them.
func render(name string, data any) ([]byte, error) {
	var out bytes.Buffer
	t, err := template.New("").Parse(templates)
	if err == nil {
		err = t.ExecuteTemplate(&out, name, data)
	}
	if err != nil {
		return nil, fmt.Errorf("draw the %s: %w", name, err)
	}
	return out.Bytes(), nil
}
