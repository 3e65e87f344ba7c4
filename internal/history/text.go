package history

import (
	"cmp"
	"fmt"
	"io"
	"slices"
	"strings"
	"text/tabwriter"
	"time"

	"sprouttunnel/internal/status"
)

const (
	// The text shows so many of the latest events, and of each call's longest moments.
	shownEvents, shownMoments = 30, 5
	lineWidth                 = 100
)

// WriteText writes a report for people to read, with times in a location.
func WriteText(w io.Writer, r Report, in *time.Location) error {
	p := page{in: in, today: r.Until.In(in).Format(time.DateOnly)}
	p.wrap("", fmt.Sprintf("History of %s from %s to %s", r.Interface, r.Since.In(in).Format("Mon 2 Jan 15:04"), r.Until.In(in).Format("Mon 2 Jan 15:04")))
	if r.Notice != "" {
		p.wrap("", r.Notice)
	}
	if r.Role != status.RoleRelay {
		p.calls(r.Calls)
	}
	p.events(r.Events)
	if r.Truncated {
		p.wrap("", "The earliest calls or events are left out: choose a shorter period with --since and --until.")
	}
	p.use(r)
	_, err := io.WriteString(w, p.String())
	return err
}

type page struct {
	strings.Builder
	in *time.Location
	// today is the date that needs no mention.
	today string
}

// wrap writes text after a label, and indents the lines that follow as far.
func (p *page) wrap(label, text string) {
	line, indent := label, strings.Repeat(" ", len(label))
	for word := range strings.FieldsSeq(status.Printable(text)) {
		if len(line) > len(label) && len(line)+len(word) > lineWidth {
			fmt.Fprintln(p, strings.TrimRight(line, " "))
			line = indent
		}
		line += word + " "
	}
	fmt.Fprintln(p, strings.TrimRight(line, " "))
}

func (p *page) when(t time.Time, layout string) string {
	if t = t.In(p.in); t.Format(time.DateOnly) != p.today {
		layout = "Mon 2 Jan " + layout
	}
	return t.Format(layout)
}

func (p *page) calls(calls []Call) {
	if len(calls) == 0 {
		fmt.Fprint(p, "\nThe tunnel carried no call.\n")
	}
	for _, c := range calls {
		span := length(c.Seconds)
		if c.Ongoing {
			span += " so far"
		}
		fmt.Fprintf(p, "\nCall at %s, %s: %s\n", p.when(c.Start, "15:04"), span, c.Verdict)
		p.wrap("  ", c.Text)
		p.quality("Received:", c.Receive)
		p.quality("Sent:", c.Send)
		moments := slices.SortedStableFunc(slices.Values(c.Moments), func(a, b Moment) int { return cmp.Compare(b.Seconds, a.Seconds) })
		moments = moments[:min(len(moments), shownMoments)]
		slices.SortFunc(moments, func(a, b Moment) int { return a.Start.Compare(b.Start) })
		for _, m := range moments {
			p.wrap("  "+m.Start.In(p.in).Format(time.TimeOnly)+"   ", "For "+length(m.Seconds)+": "+m.Text)
		}
	}
}

func (p *page) quality(label string, q Quality) {
	fmt.Fprintf(p, "  %-11susually %s late, at worst %s, with %s lost\n", label, delay(q.DelaySeconds), delay(q.WorstDelaySeconds), percent(q.Loss))
}

func (p *page) events(events []Event) {
	if len(events) == 0 {
		return
	}
	fmt.Fprint(p, "\nEvents\n")
	if earlier := len(events) - shownEvents; earlier > 0 {
		fmt.Fprintf(p, "  (%d earlier, which --until or --json shows)\n", earlier)
		events = events[earlier:]
	}
	for _, e := range events {
		p.wrap("  "+p.when(e.Time, time.TimeOnly)+"   ", e.Text)
	}
}

func (p *page) use(r Report) {
	if len(r.Links)+len(r.Clients) == 0 {
		fmt.Fprint(p, "\nNo data was used.\n")
		return
	}
	fmt.Fprintln(p)
	columns := tabwriter.NewWriter(p, 0, 0, 3, ' ', 0)
	if len(r.Clients) > 0 {
		fmt.Fprintln(columns, "Client\tDownloaded\tUploaded")
	} else {
		fmt.Fprintln(columns, "Link\tReceived\tSent\tBusy for\tRound trip\tLost down\tLost up")
	}
	for _, c := range r.Clients {
		fmt.Fprintf(columns, "%s\t%s\t%s\n", status.Printable(c.Name), status.Size(float64(c.Send.Bytes)), status.Size(float64(c.Receive.Bytes)))
	}
	for _, l := range r.Links {
		roundTrip := "-"
		if l.RTTSeconds > 0 {
			roundTrip = delay(l.RTTSeconds)
		}
		fmt.Fprintf(columns, "%s\t%s\t%s\t%s\t%s\t%s\t%s\n", status.Printable(l.Name), status.Size(float64(l.Receive.Bytes)), status.Size(float64(l.Send.Bytes)),
			length(l.BusySeconds), roundTrip, percent(l.Receive.Loss), percent(l.Send.Loss))
	}
	_ = columns.Flush() // A strings.Builder takes everything.
}
