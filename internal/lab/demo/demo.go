// Package demo shows what the tunnel is for: it runs a call beside a download
// over an emulated link, without the tunnel and through it, and compares them.
package demo

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"strings"
	"time"

	"golang.org/x/sync/errgroup"

	"sprouttunnel/internal/congestion"
	"sprouttunnel/internal/lab/link"
	"sprouttunnel/internal/lab/testbed"
	"sprouttunnel/internal/lab/trace"
	"sprouttunnel/internal/session"
)

// The limits of a run's measured time, and of its warm-up.
const MinDuration, MaxDuration = time.Second, time.Hour

// Options describe a demonstration.
type Options struct {
	// Down and Up are what trace.Load accepts.
	Down, Up string
	// Delay, Loss and Queue apply to each direction.
	Delay time.Duration
	Loss  float64
	Queue string
	link.RadioSpec
	// Down2, if set, gives the laptop a second link, with the first's loss, queue
	// and radio. Up2 is Up if empty.
	Down2, Up2 string
	Delay2     time.Duration

	Warmup, Duration               time.Duration
	Controller, Profile, Multipath string
	// WebRTC makes the call a real video call.
	WebRTC bool
	JSON   bool
}

// Defaults are the options of a plain demonstration, which takes half a minute.
func Defaults() Options {
	return Options{
		Down: "lte.down", Up: "lte.up", Delay: 20 * time.Millisecond, Delay2: 20 * time.Millisecond, Queue: string(link.FIFO),
		RadioSpec: link.RadioSpec{Radio: "lte"}, Warmup: 3 * time.Second, Duration: 25 * time.Second,
	}
}

// Run runs the demonstration. It may start the program again, as testbed.Enter does.
func Run(ctx context.Context, o Options, out, progress io.Writer) error {
	// Traces are read after this, because one from a pipe can be read only once.
	if err := testbed.Enter(); err != nil {
		return err
	}
	direct, err := o.scenario()
	if err != nil {
		return err
	}
	tunnel := direct
	if tunnel.Via, err = o.tunnel(); err != nil {
		return err
	}
	fmt.Fprint(progress, introduction(o, direct))
	bar := newProgress(progress, o.Warmup+o.Duration)
	tunnel.Progress = bar.show

	// Each run has a network of its own and is light, so they share the wait.
	result := comparison{Version: jsonVersion, twoLinks: o.Down2 != ""}
	runs, running := errgroup.WithContext(ctx)
	runs.Go(func() (err error) {
		result.Direct, err = testbed.Measure(running, direct)
		return err
	})
	runs.Go(func() (err error) {
		result.Tunnel, err = testbed.Measure(running, tunnel)
		return err
	})
	err = runs.Wait()
	bar.clear()
	switch {
	case ctx.Err() != nil:
		return errors.New("interrupted; the demo left nothing behind")
	case err != nil:
		return err
	case o.JSON:
		return result.writeJSON(out)
	default:
		return result.writeTable(out, o.WebRTC)
	}
}

// scenario checks the options and describes the run without the tunnel.
func (o Options) scenario() (s testbed.Scenario, err error) {
	if o.Duration < MinDuration || o.Duration > MaxDuration {
		return s, fmt.Errorf("--duration %v is out of range: use %v to %v", o.Duration, MinDuration, MaxDuration)
	}
	if o.Warmup < 0 || o.Warmup > MaxDuration {
		return s, fmt.Errorf("--warmup %v is out of range: use 0s to %v", o.Warmup, MaxDuration)
	}
	s = testbed.Scenario{Warmup: o.Warmup, Duration: o.Duration, Loads: []testbed.Load{testbed.Call, testbed.Download}}
	if s.Down, err = o.link("--down", o.Down, 1); err != nil {
		return s, err
	}
	if s.Up, err = o.link("--up", o.Up, 2); err != nil {
		return s, err
	}
	if err := o.Apply(&s.Down, &s.Up); err != nil {
		return s, err
	}
	if err := o.addSecondLink(&s); err != nil {
		return s, err
	}
	if o.WebRTC {
		program, err := findWebRTC()
		if err != nil {
			return s, err
		}
		s.Loads = []testbed.Load{videoCallThenDownload(program)}
	}
	return s, nil
}

func (o Options) addSecondLink(s *testbed.Scenario) (err error) {
	if o.Down2 == "" {
		if o.Up2 != "" || o.Multipath != "" {
			return errors.New("--up2 and --multipath need a second link: add --down2")
		}
		return nil
	}
	o.Delay = o.Delay2
	if s.Down2, err = o.link("--down2", o.Down2, 3); err != nil {
		return err
	}
	s.Up2 = s.Up // A trace from a pipe can be read only once.
	s.Up2.Delay, s.Up2.Jitter, s.Up2.Seed = o.Delay2, nil, 4
	if o.Up2 != "" {
		if s.Up2, err = o.link("--up2", o.Up2, 4); err != nil {
			return err
		}
	}
	s.Down2.Radio, s.Up2.Radio = s.Down.Radio, s.Up.Radio
	return nil
}

func (o Options) link(flag, spec string, seed uint64) (c link.Config, err error) {
	c = link.Config{Delay: o.Delay, Loss: o.Loss, Seed: seed}
	if c.Trace, err = trace.Load(spec); err != nil {
		return c, fmt.Errorf("%s: %w", flag, err)
	}
	if c.Queue, err = link.ParseDiscipline(o.Queue); err != nil {
		return c, fmt.Errorf("--queue: %w", err)
	}
	return c, c.Validate()
}

func (o Options) tunnel() (testbed.Via, error) {
	if err := (congestion.Settings{Controller: o.Controller, Profile: o.Profile}).Validate(); err != nil {
		return nil, err
	}
	controller := cmp.Or(o.Controller, congestion.Default)
	if usable := congestion.Names(false); !slices.Contains(usable, controller) {
		return nil, fmt.Errorf("controller %q runs only in the simulator: use one of %s", controller, strings.Join(usable, ", "))
	}
	self, err := os.Executable()
	if err != nil {
		return nil, fmt.Errorf("finding this program, to run it as the tunnel: %w", err)
	}
	args := []string{"--controller", controller}
	if o.Profile != "" {
		args = append(args, "--profile", o.Profile)
	}
	if _, err := session.ParseMode(o.Multipath); err != nil {
		return nil, err
	}
	if o.Multipath != "" {
		args = append(args, "--multipath", o.Multipath)
	}
	return testbed.Tunnel(self, args...), nil
}
