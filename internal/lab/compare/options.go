package compare

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"sprouttunnel/internal/congestion/remy"
	"sprouttunnel/internal/lab/link"
	"sprouttunnel/internal/lab/report"
	"sprouttunnel/internal/lab/sim"
	"sprouttunnel/internal/lab/trace"
)

// The traces of a run that names none.
const defaultDown, defaultUp = "lte.down", "lte.up"

// usualDelay is that of a link for which none is given.
var usualDelay = sim.New(nil, nil).Down.Delay

// Options are what the sim and compare commands share, as the user typed it.
type Options struct {
	// Scenario holds the values that need no parsing. Its Down stands for both directions.
	Scenario sim.Scenario

	Down, Up string
	link.RadioSpec
	Start     time.Duration
	Queue     string
	Outages   []string // each like "20s-25s"
	Blackouts []string // likewise
	Handovers []string // each like "30s=60ms"
	Load      string
	Flows     int
	CallMbps  float64
	RemyTable string

	Second SecondLink

	JSON, Series bool
	Files        report.Files
}

// NewOptions returns the defaults.
func NewOptions() *Options {
	return &Options{Scenario: sim.New(nil, nil), Queue: string(link.FIFO), Load: "call,download", Flows: 1, Second: SecondLink{Delay: usualDelay}}
}

// Plan reads the options and the named links. The caller adds the schemes.
func (o *Options) Plan(links []string) (Plan, error) {
	p := Plan{Base: o.Scenario, Start: o.Start}
	p.Base.Settings.Profile = strings.ToLower(strings.TrimSpace(p.Base.Settings.Profile))
	if o.Series && !o.JSON {
		return p, errors.New("--series adds to the JSON output: give --json too")
	}
	var err error
	if p.Base.Down, err = o.link(); err != nil {
		return p, err
	}
	p.Base.Up = p.Base.Down
	if err := o.Apply(&p.Base.Down, &p.Base.Up); err != nil {
		return p, err
	}
	if err := o.Second.apply(&p.Base, o.Start); err != nil {
		return p, err
	}
	if p.Base.Loads, err = o.loads(); err != nil {
		return p, err
	}
	if o.RemyTable != "" {
		if p.Base.Settings.Rules, err = remy.Load(o.RemyTable); err != nil {
			return p, err
		}
	}
	if p.Links, err = o.links(links); err != nil {
		return p, err
	}
	return p, o.Files.Check()
}

func (o *Options) links(specs []string) ([]trace.Pair, error) {
	if len(specs) == 0 {
		pair, err := trace.LoadBoth(cmp.Or(o.Down, defaultDown), cmp.Or(o.Up, defaultUp))
		return []trace.Pair{pair}, err
	}
	if o.Down != "" || o.Up != "" {
		return nil, errors.New("the link is given twice: name it as an argument, or by --down and --up")
	}
	pairs := make([]trace.Pair, len(specs))
	for i, spec := range specs {
		var err error
		if pairs[i], err = trace.LoadPair(spec); err != nil {
			return nil, err
		}
	}
	return pairs, nil
}

func (o *Options) link() (c link.Config, err error) {
	c = o.Scenario.Down
	if c.Outages, err = spans("outage", o.Outages); err != nil {
		return c, err
	}
	if c.Blackouts, err = spans("blackout", o.Blackouts); err != nil {
		return c, err
	}
	for _, text := range o.Handovers {
		at, delay, ok := twoDurations(text, "=")
		if !ok {
			return c, fmt.Errorf("handover %q is not a time and a delay: write it like 30s=60ms", text)
		}
		c.Handovers = append(c.Handovers, link.Handover{At: at, Delay: delay})
	}
	slices.SortStableFunc(c.Handovers, func(a, b link.Handover) int { return cmp.Compare(a.At, b.At) })
	c.Queue, err = link.ParseDiscipline(o.Queue)
	return c, err
}

func spans(name string, texts []string) (all []link.Span, err error) {
	for _, text := range texts {
		from, to, ok := twoDurations(text, "-")
		if !ok || to <= from {
			return nil, fmt.Errorf("%s %q is not a span of time: write it like 20s-25s", name, text)
		}
		all = append(all, link.Span{From: from, To: to})
	}
	return all, nil
}

func twoDurations(text, separator string) (a, b time.Duration, ok bool) {
	first, second, _ := strings.Cut(text, separator)
	a, errA := time.ParseDuration(strings.TrimSpace(first))
	b, errB := time.ParseDuration(strings.TrimSpace(second))
	return a, b, errA == nil && errB == nil && max(a, b) <= 2*sim.MaxDuration
}

func (o *Options) loads() ([]sim.Load, error) {
	if o.Flows < 1 {
		return nil, fmt.Errorf("%d flows is out of range: use 1 to %d", o.Flows, sim.MaxFlows)
	}
	loads, err := sim.ParseLoads(o.Load)
	for i, l := range loads {
		if l.Kind.IsCall() {
			loads[i].Mbps = o.CallMbps
		} else if l.Kind == sim.Download || l.Kind == sim.Upload {
			loads[i].Flows = o.Flows
		}
	}
	return loads, err
}
