package demo

import (
	"cmp"
	"encoding/json"
	"fmt"
	"io"
	"math"
	"os"
	"strings"
	"time"

	"github.com/schollz/progressbar/v3"
	"golang.org/x/term"

	"sprouttunnel/internal/lab/measure"
	"sprouttunnel/internal/lab/testbed"
	"sprouttunnel/internal/session"
)

// jsonVersion changes only when a field is removed or changes its meaning.
const jsonVersion = 1

type comparison struct {
	Version int            `json:"version"`
	Direct  testbed.Result `json:"direct"`
	Tunnel  testbed.Result `json:"tunnel"`

	twoLinks bool
}

func introduction(o Options, s testbed.Scenario) string {
	call := "A voice call"
	if o.WebRTC {
		call = "A WebRTC video call"
	}
	from, to := o.Warmup, o.Warmup+o.Duration
	second := ""
	if down, up := s.Down2.Trace, s.Up2.Trace; down != nil {
		second = fmt.Sprintf("  a second link, for the tunnel: %.1f Mbit/s down, %.1f up, %v of delay; multipath %s\n",
			down.Mbps(from, to), up.Mbps(from, to), o.Delay2, cmp.Or(o.Multipath, session.Failover.String()))
	}
	return fmt.Sprintf(`%s beside a Cubic download, without the tunnel and through it.

  laptop ==(emulated link)== relay ---- server

  down  %q, %.1f Mbit/s on average
  up    %q, %.1f Mbit/s on average
  each way: %v of delay, %.4g%% loss, a %s queue
  radio: %q
%s
`, call, s.Down.Trace.Name, s.Down.Trace.Mbps(from, to), s.Up.Trace.Name, s.Up.Trace.Mbps(from, to),
		o.Delay, 100*o.Loss, s.Down.Queue, o.Radio, second)
}

func (c comparison) writeJSON(w io.Writer) error {
	encoder := json.NewEncoder(w)
	encoder.SetIndent("", "  ")
	return encoder.Encode(c)
}

func (c comparison) writeTable(w io.Writer, video bool) error {
	var table strings.Builder
	const layout = "%-38s %16s %16s\n"
	row := func(label, format string, direct, tunnel float64) {
		fmt.Fprintf(&table, layout, label, fmt.Sprintf(format, direct), fmt.Sprintf(format, tunnel))
	}
	const rate, delay, share = "%.2f Mbit/s", "%.0f ms", "%.0f%%"
	direct, tunnel := c.Direct.Down, c.Tunnel.Down
	fmt.Fprintf(&table, layout, "", "without tunnel", "through tunnel")
	row("Download", rate, direct.BulkMbps, tunnel.BulkMbps)
	if video {
		row("Video received", rate, direct.CallMbps, tunnel.CallMbps)
	}
	row("Call delay, 95th percentile", delay, direct.CallP95Ms, tunnel.CallP95Ms)
	row("Call delay, worst", delay, direct.CallWorstMs, tunnel.CallWorstMs)
	row(fmt.Sprintf("Call packets within %d ms", measure.InTime.Milliseconds()), share, 100*direct.CallInTime, 100*tunnel.CallInTime)
	row("Call delay upstream, 95th percentile", delay, c.Direct.Up.CallP95Ms, c.Tunnel.Up.CallP95Ms)
	if c.twoLinks { // The rest describes only the first.
		_, err := io.WriteString(w, table.String())
		return err
	}
	row("Link throughput", rate, direct.WireMbps, tunnel.WireMbps)
	row("Link self-inflicted delay", delay, direct.SelfInflictedMs, tunnel.SelfInflictedMs)
	fmt.Fprintf(&table, "\nDelay is the age of the newest packet received. On this link, no scheme\ncould keep its 95th percentile below %.0f ms.\n", direct.OmniscientP95Ms)
	_, err := io.WriteString(w, table.String())
	return err
}

// lineInterval spaces the progress lines that go to a log or a pipe.
const lineInterval = 5 * time.Second

// A progress is a bar on a terminal, and a line now and then elsewhere.
type progress struct {
	out      io.Writer
	total    time.Duration
	bar      *progressbar.ProgressBar
	nextLine time.Duration
}

func newProgress(out io.Writer, total time.Duration) *progress {
	p := &progress{out: out, total: total}
	if file, ok := out.(*os.File); ok && term.IsTerminal(int(file.Fd())) {
		p.bar = progressbar.NewOptions64(total.Milliseconds(),
			progressbar.OptionSetWriter(out), progressbar.OptionSetDescription("Measuring"),
			progressbar.OptionSetRenderBlankState(true), progressbar.OptionClearOnFinish())
	}
	return p
}

func (p *progress) show(elapsed time.Duration) {
	if p.bar != nil {
		_ = p.bar.Set64(elapsed.Milliseconds()) // Progress is not worth failing for.
	} else if elapsed >= p.nextLine {
		fmt.Fprintf(p.out, "Measuring: %.0f of %.0f s\n", math.Floor(elapsed.Seconds()), p.total.Seconds())
		p.nextLine += lineInterval
	}
}

func (p *progress) clear() {
	if p.bar != nil {
		_ = p.bar.Clear()
	} else {
		fmt.Fprintln(p.out)
	}
}
