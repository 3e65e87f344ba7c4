package link

import (
	"fmt"

	"sprouttunnel/internal/lab/trace"
)

// A RadioSpec is the delays of both directions as the user typed them.
type RadioSpec struct {
	// Radio is what ParseRadio reads. JitterDown and JitterUp are paths of delay logs.
	Radio, JitterDown, JitterUp string
}

// Apply sets the radio and the delay logs of a link.
func (s RadioSpec) Apply(down, up *Config) (err error) {
	if down.Radio, err = ParseRadio(s.Radio); err != nil {
		return fmt.Errorf("--radio: %w", err)
	}
	up.Radio = down.Radio
	if down.Jitter, err = trace.LoadDelays(s.JitterDown); err != nil {
		return fmt.Errorf("--jitter-down: %w", err)
	}
	if up.Jitter, err = trace.LoadDelays(s.JitterUp); err != nil {
		return fmt.Errorf("--jitter-up: %w", err)
	}
	return nil
}
