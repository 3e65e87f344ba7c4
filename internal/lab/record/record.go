// Package record runs a saturator.Recorder over real sockets and writes what it
// finds as a pair of Mahimahi traces.
package record

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"
	"time"

	"sprouttunnel/config"
	"sprouttunnel/internal/atomicfile"
	"sprouttunnel/internal/lab/trace"
	"sprouttunnel/internal/locate"
	"sprouttunnel/internal/saturator"
	"sprouttunnel/internal/session"
)

// Options describe a recording.
type Options struct {
	// Name is the traces' path, without ".down" and ".up".
	Name     string
	Duration time.Duration
	MaxData  Size
	// Interface is the one to record; if empty, the one with the route to the relay.
	Interface string
	// FeedbackInterface, if set, carries the reports.
	FeedbackInterface string
	// Force replaces traces that exist.
	Force bool
	// Progress gets the notes before and during the recording, and Out the outcome.
	Progress, Out io.Writer
}

// Run records until the time is up, the cap is reached or ctx ends, and in each
// case saves what it has. It checks all it can before it spends any data.
func Run(ctx context.Context, c *config.Config, o Options) error {
	if c.Client == nil {
		return fmt.Errorf("%s is a relay's file: run record on the laptop, with the client's", c.Path)
	}
	o.Name = strings.TrimSuffix(strings.TrimSuffix(o.Name, ".down"), ".up")
	recording := saturator.Config{
		Client:   session.ClientConfig{PrivateKey: c.PrivateKey, RelayKey: c.Client.RelayKey, PresharedKey: c.Client.PresharedKey},
		Duration: o.Duration, MaxData: int64(o.MaxData), TwoLinks: o.FeedbackInterface != "",
	}
	if err := errors.Join(recording.Validate(), o.check()); err != nil {
		return err
	}
	links, err := openLinks(o.Interface, o.FeedbackInterface, c.Interface)
	if err != nil {
		return err
	}
	defer links.close()
	if recording.Client.Endpoints, err = locate.Relay(ctx, c); err != nil {
		return err
	}
	recorder, err := saturator.NewRecorder(recording, 0)
	if err != nil {
		return err
	}

	o.announce()
	progress, err := links.drive(ctx, recorder, o.Progress)
	result, failure := recorder.Result()
	if failure != nil {
		return errors.Join(failure, err)
	}
	return o.save(result, progress)
}

func (o Options) paths() [2]string { return [2]string{o.Name + ".down", o.Name + ".up"} }

// check makes sure that the traces can be saved, as a drive cannot be repeated.
func (o Options) check() error {
	if o.Name == "" || os.IsPathSeparator(o.Name[len(o.Name)-1]) {
		return errors.New("the recording has no name: give one such as commute")
	}
	for _, path := range o.paths() {
		info, err := os.Stat(path)
		switch {
		case errors.Is(err, os.ErrNotExist):
		case err != nil:
			return fmt.Errorf("%w: choose another name", err)
		case !info.Mode().IsRegular():
			return fmt.Errorf("%s is not a file: choose another name", path)
		case !o.Force:
			return fmt.Errorf("%s exists: choose another name, or replace it with --force", path)
		}
	}
	trial, err := os.CreateTemp(filepath.Dir(o.Name), ".record-*")
	if err != nil {
		return fmt.Errorf("cannot write in %s: %w: choose another directory", filepath.Dir(o.Name), errors.Unwrap(err))
	}
	return errors.Join(trial.Close(), os.Remove(trial.Name()))
}

func (o Options) announce() {
	fmt.Fprintf(o.Progress, "Recording for %v. This uses up to %v of data and stops there; Ctrl-C stops sooner and keeps the traces.\n", o.Duration, o.MaxData)
	fmt.Fprintln(o.Progress, "The link will be full, so everything else on it will lag by seconds.")
	if o.FeedbackInterface == "" {
		fmt.Fprintln(o.Progress, "With one link, reports wait in the backlog, so it can run dry when its rate jumps. Those seconds are estimated")
		fmt.Fprintln(o.Progress, "and listed, and some will be off by over 5%. --feedback-interface avoids that.")
	}
}

func (o Options) save(r saturator.Result, p saturator.Progress) error {
	fmt.Fprintf(o.Out, "Recorded %.1f s with %v of data: %v.\n", r.Length.Seconds(), Size(p.Used), r.Ending)
	for i, d := range []saturator.Direction{r.Down, r.Up} {
		path := o.paths()[i]
		// Mahimahi takes the last time for the period, which both directions must share.
		t, err := trace.New(filepath.Base(path), append(d.Opportunities(trace.OpportunityBytes), r.Length))
		if err != nil {
			return fmt.Errorf("%s: %w", path, err)
		}
		var text bytes.Buffer
		if err := t.Write(&text); err != nil {
			return err
		}
		if err := atomicfile.Write(path, text.Bytes(), 0o644); err != nil {
			return err
		}
		fmt.Fprintf(o.Out, "%s: %.2f Mbit/s%s\n", path, t.Mbps(0, r.Length), describeStarved(d.StarvedSeconds()))
	}
	return nil
}

func describeStarved(seconds []int) string {
	const listed = 10
	if len(seconds) == 0 {
		return ""
	}
	list := strings.ReplaceAll(strings.Trim(fmt.Sprint(seconds[:min(len(seconds), listed)]), "[]"), " ", ", ")
	if len(seconds) > listed {
		list += ", ..."
	}
	return fmt.Sprintf("; uncertain in %d s in which the link ran dry (at %s s)", len(seconds), list)
}
