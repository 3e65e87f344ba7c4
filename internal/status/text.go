package status

import (
	"cmp"
	"encoding/json"
	"fmt"
	"io"
	"maps"
	"slices"
	"strings"
	"text/tabwriter"
	"time"
	"unicode"
)

// WriteJSON writes a snapshot as one line of JSON, or indented.
func WriteJSON(w io.Writer, s Snapshot, indent bool) error {
	encoder := json.NewEncoder(w)
	if indent {
		encoder.SetIndent("", "  ")
	}
	return encoder.Encode(s.normalized())
}

// ReadJSON reads a snapshot that a daemon wrote.
func ReadJSON(r io.Reader) (Snapshot, error) {
	var s Snapshot
	err := json.NewDecoder(r).Decode(&s)
	if s.Version > Version {
		return Snapshot{}, fmt.Errorf("the daemon is from a newer release (status format %d): use its binary", s.Version)
	}
	if err != nil {
		return Snapshot{}, fmt.Errorf("read the daemon's status: %w; see `journalctl -u sprouttunnel`", err)
	}
	return s, nil
}

// WriteText writes a snapshot for people to read.
func WriteText(w io.Writer, s Snapshot) error {
	_, err := io.WriteString(w, render(s, nil))
	return err
}

// Printable keeps control characters off the terminal.
func Printable(text string) string {
	return strings.Map(func(r rune) rune {
		if unicode.IsPrint(r) {
			return r
		}
		return unicode.ReplacementChar
	}, text)
}

// A page lines up rows of printable cells.
type page struct{ columns *tabwriter.Writer }

func (p page) row(cells ...string) {
	for i, cell := range cells {
		cells[i] = Printable(cell)
	}
	fmt.Fprintln(p.columns, strings.Join(cells, "\t"))
}

// field writes a labelled value, unless it is empty.
func (p page) field(label, value string) {
	if value != "" {
		p.row("  "+label, value)
	}
}

// render draws graphs too for each peer that has a history.
func render(s Snapshot, histories map[string]*history) string {
	var text strings.Builder
	p := page{tabwriter.NewWriter(&text, 0, 0, 2, ' ', 0)}
	p.row(fmt.Sprintf("%s: %s, up %s", s.Interface, s.Role, age(s.UptimeSeconds)))
	p.field("addresses", strings.Join(s.Addresses, ", "))
	p.field("listening", s.Listen)
	p.field("listening on TCP", s.ListenTCP)
	p.field("dns", s.DNS)
	if s.KillSwitch {
		p.field("kill switch", "on")
	}
	if s.Direct {
		p.field("direct", DirectNotice)
	}
	if s.PausedSeconds > 0 {
		p.field("paused", fmt.Sprintf("for up to %s more, %s", age(s.PausedSeconds), PausedNotice))
	}
	for _, portal := range s.Portals {
		p.field("portal", portal.String())
	}
	if len(s.Portals) > 0 && s.PausedSeconds == 0 {
		p.field("", PortalFix)
	}
	for _, plan := range s.DataPlans {
		p.field("data on "+plan.Name, plan.String())
	}
	for _, f := range s.Degraded {
		p.field("degraded", f.Step+": "+f.Error)
	}
	p.field("drops", drops(s.Drops))
	if s.Role == RoleRelay && len(s.Peers) == 0 {
		p.field("peers", "none; add one with `sprouttunnel peer add NAME`")
	}
	for _, peer := range s.Peers {
		p.row()
		p.peer(peer, histories[peer.PublicKey])
	}
	_ = p.columns.Flush() // A strings.Builder takes everything.
	return text.String()
}

func (p page) peer(peer Peer, h *history) {
	p.row(fmt.Sprintf("%s: %s", cmp.Or(peer.Name, "peer"), peer.State))
	p.field("reason", peer.Reason)
	p.field("addresses", strings.Join(peer.Addresses, ", "))
	p.field("endpoint", peer.Endpoint)
	p.field("refusal", peer.Refusal)
	if peer.HandshakeAgeSeconds == nil {
		p.field("last handshake", "never")
		p.field("drops", drops(peer.Drops))
		return
	}
	p.field("last handshake", age(*peer.HandshakeAgeSeconds)+" ago")
	p.field("controller", strings.Trim(peer.Controller+", "+peer.Profile, ", "))
	p.field("round trip", milliseconds(peer.RTTSeconds))
	p.field("path MTU", fmt.Sprint(peer.PathMTU))
	both := func(label string, show func(Direction) string) {
		p.field(label, fmt.Sprintf("%-15s%s", show(peer.Send), show(peer.Receive)))
	}
	p.field("", fmt.Sprintf("%-15s%s", "send", "receive"))
	both("forecast", func(d Direction) string { return rate(d.ForecastBitsPerSecond) })
	both("actual", func(d Direction) string { return rate(d.ActualBitsPerSecond) })
	both("queueing delay", func(d Direction) string { return milliseconds(d.QueueDelaySeconds) })
	if peer.Send.Queue != "" || peer.Receive.Queue != "" {
		both("network queue", func(d Direction) string { return cmp.Or(d.Queue, "-") })
	}
	if peer.Send.Competing || peer.Receive.Competing {
		both("queue held by", func(d Direction) string { return map[bool]string{true: "other traffic", false: "-"}[d.Competing] })
	}
	both("loss", func(d Direction) string { return fmt.Sprintf("%.1f%%", 100*d.Loss) })
	both("data used", func(d Direction) string { return size(float64(d.Bytes)) })
	p.field("queued here", size(float64(peer.QueuedBytes)))
	p.field("drops", cmp.Or(drops(peer.Drops), "none"))
	p.paths(peer)
	if h != nil {
		p.field("send graph", graph(h.send, rate))
		p.field("receive graph", graph(h.receive, rate))
		p.field("round trip graph", graph(h.roundTrip, milliseconds))
	}
	label := "busiest flows"
	for _, f := range peer.Flows {
		line := fmt.Sprintf("%s %s > %s, %s", f.Protocol, f.Source, f.Destination, size(float64(f.Bytes)))
		if f.RealTime {
			line += ", real-time"
		}
		p.field(label, line)
		label = ""
	}
}

// paths does not list a lone path, which the lines above describe.
func (p page) paths(peer Peer) {
	if m := peer.LastMove; m != nil {
		p.field("last move", fmt.Sprintf("to %s, %s ago: %s", m.To, age(m.AgeSeconds), m.Reason))
	}
	for _, path := range peer.Paths {
		if path.KeepaliveShortened {
			p.field("keepalive", fmt.Sprintf("%g s on %s, whose network forgets an idle tunnel", path.KeepaliveSeconds, path.Name))
		}
	}
	if len(peer.Paths) < 2 {
		return
	}
	p.field("multipath", strings.Trim(peer.Multipath+"; "+peer.MultipathFallback, "; "))
	for _, path := range peer.Paths {
		p.field("path "+path.Name, fmt.Sprintf("%s, round trip %s, sends %s, receives %s, used %s", path.State, milliseconds(path.RTTSeconds),
			rate(path.Send.ActualBitsPerSecond), rate(path.Receive.ActualBitsPerSecond), size(float64(path.Send.Bytes+path.Receive.Bytes))))
	}
}

func drops(counts map[string]uint64) string {
	var parts []string
	for _, reason := range slices.Sorted(maps.Keys(counts)) {
		if counts[reason] > 0 {
			parts = append(parts, fmt.Sprint(reason, " ", counts[reason]))
		}
	}
	return strings.Join(parts, ", ")
}

func age(seconds float64) string { return (time.Duration(seconds) * time.Second).String() }

func milliseconds(seconds float64) string {
	if seconds < 0.00995 {
		return fmt.Sprintf("%.1f ms", seconds*1000)
	}
	return fmt.Sprintf("%.0f ms", seconds*1000)
}

func rate(bitsPerSecond float64) string { return scaled(bitsPerSecond, "bit/s") }
func size(bytes float64) string         { return scaled(bytes, "B") }

// Rate and Size write figures as status does.
func Rate(bitsPerSecond float64) string { return rate(bitsPerSecond) }
func Size(bytes float64) string         { return size(bytes) }

// scaled uses powers of 1000, as data plans do.
func scaled(value float64, unit string) string {
	if value < 999.5 {
		return fmt.Sprintf("%.0f %s", value, unit)
	}
	prefixes := "kMGTPE"
	for value /= 1000; value >= 999.95 && len(prefixes) > 1; value /= 1000 {
		prefixes = prefixes[1:]
	}
	return fmt.Sprintf("%.1f %c%s", value, prefixes[0], unit)
}
