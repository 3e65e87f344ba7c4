package status

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"slices"
	"strings"
	"time"

	"golang.org/x/term"
)

// graphWidth is the samples in a graph, which then fits in 80 columns.
const graphWidth = 40

// A history is a peer's latest samples, oldest first.
type history struct{ send, receive, roundTrip []float64 }

// record adds a snapshot to the histories, and forgets the peers that have gone.
func record(old map[string]*history, s Snapshot) map[string]*history {
	push := func(samples []float64, x float64) []float64 {
		return append(samples[max(0, len(samples)-graphWidth+1):], x)
	}
	histories := make(map[string]*history, len(s.Peers))
	for _, p := range s.Peers {
		h := cmp.Or(old[p.PublicKey], &history{})
		h.send = push(h.send, p.Send.ActualBitsPerSecond)
		h.receive = push(h.receive, p.Receive.ActualBitsPerSecond)
		h.roundTrip = push(h.roundTrip, p.RTTSeconds)
		histories[p.PublicKey] = h
	}
	return histories
}

// graph draws samples as bars from zero to their peak, newest on the right.
func graph(samples []float64, show func(float64) string) string {
	bars := []rune("▁▂▃▄▅▆▇█")
	peak := slices.Max(samples)
	line := []rune(strings.Repeat(" ", graphWidth-len(samples)))
	for _, x := range samples {
		level := 0
		if x > 0 {
			level = int(x/peak*float64(len(bars)-1) + 0.5)
		}
		line = append(line, bars[level])
	}
	return string(line) + " peak " + show(peak)
}

// Watch shows a snapshot at each interval until ctx ends: as a line of JSON, or
// as text with graphs, which on a terminal is redrawn in place. It fails if the
// first fetch does; after that it waits for a daemon that is restarting.
func Watch(ctx context.Context, w io.Writer, fetch func() (Snapshot, error), interval time.Duration, asJSON bool) error {
	ticker := time.NewTicker(interval)
	defer ticker.Stop()
	var histories map[string]*history
	for first := true; ; first = false {
		s, err := fetch()
		switch {
		case ctx.Err() != nil:
			return nil
		case err != nil && first:
			return err
		case err != nil && asJSON:
			err = nil
		case err != nil:
			err = draw(w, err.Error()+"\n", first)
		case asJSON:
			err = WriteJSON(w, s, false)
		default:
			histories = record(histories, s)
			// Connected peers first, since the screen may not hold them all.
			slices.SortStableFunc(s.Peers, func(a, b Peer) int { return cmp.Compare(screenOrder(a), screenOrder(b)) })
			err = draw(w, render(s, histories), first)
		}
		if err != nil {
			return err
		}
		select {
		case <-ctx.Done():
			return nil
		case <-ticker.C:
		}
	}
}

func screenOrder(p Peer) int {
	if p.State == StateConnected {
		return 0
	}
	return 1
}

func draw(w io.Writer, text string, first bool) error {
	const home, clearLine, clearBelow, clearScreen = "\x1b[H", "\x1b[K", "\x1b[J", "\x1b[2J"
	fd, ok := terminal(w)
	if !ok {
		_, err := fmt.Fprintln(w, text)
		return err
	}
	if width, height, err := term.GetSize(fd); err == nil && width > 1 && height > 2 {
		text = crop(text, width-1, height-1)
	}
	text = home + strings.ReplaceAll(text, "\n", clearLine+"\n") + clearBelow
	if first {
		text = clearScreen + text
	}
	_, err := io.WriteString(w, text)
	return err
}

// crop cuts text to a size, since a line that wraps or scrolls spoils the redraw.
func crop(text string, width, height int) string {
	lines := strings.Split(strings.TrimSuffix(text, "\n"), "\n")
	if len(lines) > height {
		lines = append(lines[:height-1], fmt.Sprintf("(%d more lines)", len(lines)-height+1))
	}
	for i, line := range lines {
		if runes := []rune(line); len(runes) > width {
			lines[i] = string(runes[:width])
		}
	}
	return strings.Join(lines, "\n") + "\n"
}
