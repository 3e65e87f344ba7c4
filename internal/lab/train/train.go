package train

import (
	"context"
	"errors"
	"fmt"
	"io"
	"time"

	"sprouttunnel/internal/congestion/remy"
)

// DefaultSteps is enough for two splits, and for the rules that they make.
const DefaultSteps = 51

// ErrStopped says that training ended early with all its work saved.
var ErrStopped = errors.New("stopped, with all work saved: run the same command to resume")

// Train improves the table at path until it has had the given number of steps,
// each of which optimises one rule. It resumes from the checkpoint beside the
// file, and saves both after each step and when ctx ends. It writes a line of
// progress for each step.
func Train(ctx context.Context, p *Problem, steps int, path string, progress io.Writer) (*remy.Table, error) {
	if err := errors.Join(p.Validate(), within("steps", 1, 1_000_000, steps)); err != nil {
		return nil, err
	}
	files := store{path: path, problem: p.String()}
	s, err := files.open(p)
	if err != nil {
		return nil, err
	}
	// Saving first finds a path that cannot be written before any work is done.
	if err := files.save(s); err != nil {
		return nil, err
	}
	if s.Steps > 0 {
		fmt.Fprintf(progress, "resuming %s after step %d\n", path, s.Steps)
	}
	for began, first := time.Now(), s.Steps; s.Steps < steps; {
		stepErr := s.step(ctx)
		if stepErr != nil && ctx.Err() == nil {
			return nil, stepErr
		}
		if err := files.save(s); err != nil {
			return nil, err
		}
		if stepErr != nil {
			return nil, ErrStopped
		}
		left := time.Since(began) / time.Duration(s.Steps-first) * time.Duration(steps-s.Steps)
		fmt.Fprintf(progress, "step %d of %d: epoch %d, rule %d of %d, objective %.3f, about %v left\n",
			s.Steps, steps, s.Epoch, s.Improved[len(s.Improved)-1]+1, len(s.table.Rules()), s.Objective, left.Round(time.Second))
	}
	return s.table, nil
}
