package hostnet

import (
	"errors"
	"slices"
	"strings"
)

// A step makes one part of the host right, and reports whether it was wrong.
// It must do what it can even if the steps before it have failed.
type step struct {
	name   string
	ensure func() (changed bool, err error)
}

// A Fault is a step of the host's set-up that is failing. The daemon runs
// without it, and keeps trying.
type Fault struct {
	Step, Error string
	// Minor says that traffic is neither lost nor exposed meanwhile.
	Minor bool
}

// A minorError is a failure that the step has worked around.
type minorError struct{ error }

func (e minorError) Unwrap() error { return e.error }

// An outcome is the result of one pass over the steps.
type outcome struct {
	repaired []string
	faults   []Fault
}

func (o outcome) failed(step string) bool {
	return slices.ContainsFunc(o.faults, func(f Fault) bool { return f.Step == step })
}

// ensureAll runs every step, whatever becomes of the others.
func ensureAll(steps ...step) (o outcome) {
	for _, s := range steps {
		switch changed, err := s.ensure(); {
		case err != nil:
			o.faults = append(o.faults, Fault{s.name, strings.ReplaceAll(err.Error(), "\n", "; "), errors.As(err, new(minorError))})
		case changed:
			o.repaired = append(o.repaired, s.name)
		}
	}
	return o
}
