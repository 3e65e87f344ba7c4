package speedtest

import (
	"fmt"
	"io"
	"strings"
	"text/tabwriter"

	"sprouttunnel/internal/status"
)

const (
	// One delay is clearly less than another if it is under clearRatio of it, and
	// less by noticeableSeconds, which is more than a frame of the call.
	clearRatio, noticeableSeconds = 0.75, 0.03
	// The sentence mentions a transfer that keeps less than this share of its speed.
	notableShare = 0.8
)

// A comparison is one transfer, without the tunnel and with it.
type comparison struct {
	name           string
	direct, tunnel *Transfer
}

func clearlyLess(a, b *Transfer) bool {
	return a.CallDelaySeconds < clearRatio*b.CallDelaySeconds && a.CallDelaySeconds < b.CallDelaySeconds-noticeableSeconds
}

func (c comparison) better() bool { return clearlyLess(c.tunnel, c.direct) }
func (c comparison) worse() bool  { return clearlyLess(c.direct, c.tunnel) }

func (c comparison) lag(tunnel string) string {
	return fmt.Sprintf("%s, a call lags %s without %s and %s with it", c.name, c.direct.lag(), tunnel, c.tunnel.lag())
}

// cost is empty unless the tunnel slows the transfer a good deal.
func (c comparison) cost(conjunction string) string {
	share := c.tunnel.BitsPerSecond / c.direct.BitsPerSecond
	if c.direct.BitsPerSecond == 0 || share >= notableShare {
		return ""
	}
	_, noun, _ := strings.Cut(c.name, " ")
	return fmt.Sprintf(", %s the %s is %.0f%% slower", conjunction, noun, 100*(1-share))
}

// summarize returns one sentence. The tunnel helps only if it is clearly better beside one transfer and not clearly worse beside the other.
func summarize(direct, tunnel Figures) (sentence string, helps bool) {
	var measured []comparison
	for _, c := range []comparison{{"a download", direct.Download, tunnel.Download}, {"an upload", direct.Upload, tunnel.Upload}} {
		if c.direct != nil && c.tunnel != nil {
			measured = append(measured, c)
		}
	}
	if len(measured) == 0 {
		return fmt.Sprintf("Beside a download, a call lags %s with the tunnel; there is nothing to compare that with, because %s.", tunnel.Download.lag(), direct.Failure), false
	}
	var better, worse *comparison
	for _, c := range measured {
		if c.better() && better == nil {
			better = &c
		} else if c.worse() && worse == nil {
			worse = &c
		}
	}
	switch {
	case better != nil && worse != nil:
		return fmt.Sprintf("The result is mixed: beside %s, but beside %s.", better.lag("the tunnel"), worse.lag("it")), false
	case better != nil:
		return fmt.Sprintf("Beside %s%s.", better.lag("the tunnel"), better.cost("but")), true
	case worse != nil:
		return fmt.Sprintf("The tunnel makes calls worse on this link: beside %s%s.", worse.lag("it"), worse.cost("and")), false
	}
	return fmt.Sprintf("The tunnel does not help on this link: beside %s%s.", measured[0].lag("it"), measured[0].cost("and")), false
}

const unmeasured = "-"

func duration(seconds float64) string {
	switch {
	case seconds == 0:
		return unmeasured
	case seconds < 0.9995:
		return fmt.Sprintf("%.0f ms", 1000*seconds)
	}
	return fmt.Sprintf("%.1f s", seconds)
}

func (t *Transfer) lag() string {
	switch {
	case t == nil:
		return unmeasured
	case t.DelayStillRising:
		return "at least " + duration(t.CallDelaySeconds)
	}
	return duration(t.CallDelaySeconds)
}

func (t *Transfer) speed() string {
	if t == nil {
		return unmeasured
	}
	return status.Rate(t.BitsPerSecond)
}

var queueWords = map[string]string{"shared": "one queue for all traffic", "separate": "a separate queue for calls", "l4s": "an L4S queue for calls"}

// queues returns a line on the network's queues, or nothing if they are unknown.
func (r *Result) queues() string {
	var found []string
	for _, way := range [][2]string{{r.DownloadQueue, " on the way down"}, {r.UploadQueue, " on the way up"}} {
		if words := queueWords[way[0]]; words != "" {
			found = append(found, words+way[1])
		}
	}
	switch {
	case len(found) == 0:
		return ""
	case r.DownloadQueue == r.UploadQueue:
		found = []string{queueWords[r.DownloadQueue]}
	}
	return "The network has " + strings.Join(found, ", and ") + ".\n"
}

// WriteText writes a result for people to read.
func (r *Result) WriteText(w io.Writer) error {
	var text strings.Builder
	table := tabwriter.NewWriter(&text, 0, 0, 3, ' ', 0)
	d, t := r.Direct, r.Tunnel
	for _, row := range [][3]string{
		{status.Printable(r.Link), "without the tunnel", "with the tunnel"},
		{"Download", d.Download.speed(), t.Download.speed()},
		{"Upload", d.Upload.speed(), t.Upload.speed()},
		{"A call's delay, idle", duration(d.IdleDelaySeconds), duration(t.IdleDelaySeconds)},
		{"  beside the download", d.Download.lag(), t.Download.lag()},
		{"  beside the upload", d.Upload.lag(), t.Upload.lag()},
	} {
		fmt.Fprintln(table, strings.Join(row[:], "\t"))
	}
	_ = table.Flush() // A strings.Builder takes everything.
	fmt.Fprintf(&text, "\n%s\n%sIt used about %s.", r.Summary, r.queues(), status.Size(float64(r.UsedBytes)))
	for _, transfer := range []*Transfer{d.Download, d.Upload, t.Download, t.Upload} {
		if transfer != nil && transfer.CutShort {
			text.WriteString(" The data limit cut it short, so speeds may read low: raise --max-data.")
			break
		}
	}
	for _, f := range []Figures{d, t} {
		if f.Failure != "" && f.Download != nil {
			fmt.Fprintf(&text, " A figure is missing because %s.", f.Failure)
		}
	}
	_, err := fmt.Fprintln(w, text.String())
	return err
}
