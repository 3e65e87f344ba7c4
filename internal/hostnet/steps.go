package hostnet

import (
	"errors"
	"fmt"
	"slices"
	"strings"
)

// A step makes one part of the host right, and reports whether it was wrong.
// It must do what it can even if the steps before it have failed.
type step struct {
	name string
	// planned says that the plan for this part is new, so a change is no repair.
	planned bool
	ensure  func() (changed bool, err error)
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
	// planned and repaired name steps.
	planned, repaired []string
	faults            []Fault
}

func (o outcome) failed(step string) bool {
	return slices.ContainsFunc(o.faults, func(f Fault) bool { return f.Step == step })
}

// note records a step's error, if it has one.
func (o *outcome) note(step string, err error) {
	if err != nil {
		o.faults = append(o.faults, Fault{step, strings.ReplaceAll(err.Error(), "\n", "; "), errors.As(err, new(minorError))})
	}
}

// then joins a later outcome of the same steps to o.
func (o outcome) then(later outcome) outcome {
	return outcome{planned: append(o.planned, later.planned...), repaired: o.repaired, faults: later.faults}
}

// serious returns the faults, of the steps that count, that lose or expose traffic.
func (o outcome) serious(counts func(step string) bool) []Fault {
	return slices.DeleteFunc(slices.Clone(o.faults), func(f Fault) bool { return f.Minor || !counts(f.Step) })
}

func asError(faults []Fault) (err error) {
	for _, f := range faults {
		err = errors.Join(err, fmt.Errorf("%s: %s", f.Step, f.Error))
	}
	return err
}

// ensureAll runs every step, whatever becomes of the others.
func ensureAll(steps ...step) (o outcome) {
	for _, s := range steps {
		changed, err := s.ensure()
		o.note(s.name, err)
		if s.planned {
			o.planned = append(o.planned, s.name)
		} else if changed && err == nil {
			o.repaired = append(o.repaired, s.name)
		}
	}
	return o
}
