package api

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"time"

	"sprouttunnel/internal/status"
)

// These requests are older than calls. Each is answered with one JSON object.
const (
	statusLine = "status"
	// pausePrefix is followed by a duration. Zero resumes.
	pausePrefix = "pause "
)

// Status asks the daemon for a snapshot.
func (c Client) Status(ctx context.Context) (s status.Snapshot, err error) {
	err = c.exchange(ctx, statusLine, defaultTimeout, func(r io.Reader) (err error) { s, err = status.ReadJSON(r); return err })
	return s, err
}

// A Pauser starts a pause of some length, or ends it if that is zero. It
// reports whether there was one before.
type Pauser func(ctx context.Context, length time.Duration) (wasPaused bool, err error)

// HandlePause lets root and members pause. A relay does not call it.
func (m *Mux) HandlePause(pause Pauser) { m.pause = pause }

type pauseAnswer struct {
	WasPaused bool   `json:"was_paused"`
	Error     string `json:"error,omitempty"`
}

// Pause has the daemon do as a Pauser does.
func (c Client) Pause(ctx context.Context, length time.Duration) (wasPaused bool, err error) {
	var answer pauseAnswer
	err = c.exchange(ctx, pausePrefix+length.String(), defaultTimeout, func(r io.Reader) error {
		if err := json.NewDecoder(r).Decode(&answer); err != nil {
			return fmt.Errorf("the daemon did not answer (%w): use sudo, and restart a daemon that is older than this program", err)
		}
		return nil
	})
	if err == nil && answer.Error != "" {
		err = errors.New(answer.Error)
	}
	return answer.WasPaused, err
}

func (m *Mux) answerPause(ctx context.Context, argument string) pauseAnswer {
	length, err := time.ParseDuration(argument)
	switch {
	case m.pause == nil:
		return pauseAnswer{Error: "this is a relay, and only a client can pause"}
	case err != nil || length < 0 || length > status.MaxPause:
		return pauseAnswer{Error: fmt.Sprintf("a pause lasts up to %v", status.MaxPause)}
	}
	wasPaused, err := m.pause(ctx, length)
	if err != nil {
		return pauseAnswer{Error: err.Error()}
	}
	return pauseAnswer{WasPaused: wasPaused}
}
