// Package notify tells the person at the desktop when the tunnel needs them. It
// runs as that user, watches the daemon's snapshots, and calls the desktop's
// notification server over D-Bus. Nothing is safe for concurrent use.
package notify

import (
	"context"
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/godbus/dbus/v5"

	"sprouttunnel/internal/api"
	"sprouttunnel/internal/status"
)

// PollInterval bounds how late a notification is.
const PollInterval = 2 * time.Second

// Run fetches a snapshot at each tick, until ctx ends or the bus closes. It waits
// for a daemon or a notification server that is absent, and says so on log.
func Run(ctx context.Context, bus *dbus.Conn, fetch func() (status.Snapshot, error), ticks <-chan time.Time, log io.Writer) error {
	w, screen := new(watcher), newDesktop(bus)
	for now, logged := time.Now(), ""; ; {
		s, err := fetch()
		if errors.Is(err, api.ErrDenied) {
			return err
		}
		if err == nil && s.Role != status.RoleClient {
			return errors.New("this is a relay, and notifications are for a client")
		}
		// A daemon that is only slow to answer shows nothing new.
		if err == nil || errors.Is(err, api.ErrNotRunning) {
			err = errors.Join(err, screen.show(ctx, w.observe(now, s, err == nil)))
		}
		if text := fmt.Sprint(err); text != logged && ctx.Err() == nil {
			if logged = text; err != nil {
				fmt.Fprintln(log, "waiting:", text)
			}
		}
		select {
		case <-ctx.Done():
			return nil
		case <-bus.Context().Done():
			return errors.New("the session bus has closed")
		case now = <-ticks:
		}
	}
}
