package status

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"time"
)

const (
	// DefaultPause is long enough to find a room number.
	DefaultPause = 5 * time.Minute
	// MaxPause keeps a slip of the unit from leaving a host exposed for days.
	MaxPause = 24 * time.Hour
	// pauseRequest is followed by a duration. Zero resumes.
	pauseRequest = "pause "
)

// PausedNotice says what a pause does, wherever one is reported.
const PausedNotice = "traffic and DNS go out directly, unprotected, even past a kill switch"

// A Portal is a captive portal on a link over which the relay is silent.
type Portal struct {
	// Link is the interface, or "" if that is not known.
	Link string `json:"link"`
	// SignIn is the address that the network gave, if any. It is not to be trusted.
	SignIn string `json:"sign_in,omitempty"`
}

func (p Portal) String() string {
	text := "a captive portal is in the way"
	if p.Link != "" {
		text += " on " + p.Link
	}
	if p.SignIn != "" {
		text += "; the network gives the sign-in address " + p.SignIn
	}
	return text
}

// PortalFix is the remedy for a Portal.
const PortalFix = "run `sudo sprouttunnel pause`, then sign in with a browser; any http:// page should lead there"

// A Pauser starts a pause of some length, or ends it if that is zero. It
// reports whether there was one before.
type Pauser func(ctx context.Context, length time.Duration) (wasPaused bool, err error)

type pauseAnswer struct {
	WasPaused bool   `json:"was_paused"`
	Error     string `json:"error,omitempty"`
}

// Pause has the daemon at path do as a Pauser does.
func Pause(ctx context.Context, path string, length time.Duration) (wasPaused bool, err error) {
	var answer pauseAnswer
	err = exchange(ctx, path, pauseRequest+length.String()+"\n", func(r io.Reader) error {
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

func (pause Pauser) answer(ctx context.Context, argument string) pauseAnswer {
	length, err := time.ParseDuration(argument)
	switch {
	case pause == nil:
		return pauseAnswer{Error: "this is a relay, and only a client can pause"}
	case err != nil || length < 0 || length > MaxPause:
		return pauseAnswer{Error: fmt.Sprintf("a pause lasts up to %v", MaxPause)}
	}
	wasPaused, err := pause(ctx, length)
	if err != nil {
		return pauseAnswer{Error: err.Error()}
	}
	return pauseAnswer{WasPaused: wasPaused}
}
