package compare

import (
	"cmp"
	"errors"
	"fmt"
	"strings"
	"time"

	"sprouttunnel/internal/lab/link"
	"sprouttunnel/internal/lab/sim"
	"sprouttunnel/internal/lab/trace"
	"sprouttunnel/internal/session"
)

// A SecondLink is a second link and its use, as the user typed them. There is none without Down.
type SecondLink struct {
	// Down and Up are traces or rates. Up is the first link's default if empty.
	Down, Up  string
	Delay     time.Duration
	Loss      float64
	Radio     string
	Multipath string
}

func (l SecondLink) apply(s *sim.Scenario, start time.Duration) (err error) {
	if s.Multipath, err = session.ParseMode(strings.ToLower(strings.TrimSpace(l.Multipath))); err != nil {
		return err
	}
	if l.Down == "" {
		if l != (SecondLink{Delay: usualDelay}) {
			return errors.New("there is no second link: give its trace or rate with --down2")
		}
		return nil
	}
	traces, err := trace.LoadBoth(l.Down, cmp.Or(l.Up, defaultUp))
	if err != nil {
		return fmt.Errorf("second link: %w", err)
	}
	radio, err := link.ParseRadio(l.Radio)
	if err != nil {
		return fmt.Errorf("--radio2: %w", err)
	}
	on := func(t *trace.Trace) link.Config {
		return link.Config{Trace: t.From(max(start, 0)), Delay: l.Delay, Loss: l.Loss, Radio: radio}
	}
	s.Second = &sim.SecondLink{Down: on(traces.Down), Up: on(traces.Up)}
	return nil
}
