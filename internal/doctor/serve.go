package doctor

import (
	"context"
	"time"

	"sprouttunnel/config"
	"sprouttunnel/internal/api"
)

// A Finding is one entry of doctor's output.
type Finding struct {
	Check string `json:"check"`
	// Level is "ok", "warn", "FAIL" or "skip".
	Level string `json:"level"`
	What  string `json:"what"`
	Fix   string `json:"fix,omitempty"`
}

// Findings has the daemon examine its own host. It takes longest when nothing answers.
var Findings = api.Endpoint[api.None, []Finding]{Name: "doctor", Access: api.Members, Timeout: time.Minute}

// Serve answers Findings for the settings in force, one examination at a time.
func Serve(mux *api.Mux, inForce func() *config.Config) {
	turn := make(chan struct{}, 1)
	Findings.Handle(mux, func(ctx context.Context, _ api.None) (list []Finding, err error) {
		select {
		case turn <- struct{}{}:
			defer func() { <-turn }()
		case <-ctx.Done():
			return nil, ctx.Err()
		}
		for check, f := range examine(ctx, func() (*config.Config, error) { return inForce(), nil }) {
			if ctx.Err() != nil {
				return nil, ctx.Err()
			}
			list = append(list, Finding{check, string(f.level), f.what, f.fix})
		}
		return list, nil
	})
}
