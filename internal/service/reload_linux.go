package service

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"syscall"
	"time"

	"sprouttunnel/internal/atomicfile"
	"sprouttunnel/internal/dirs"
)

const (
	// reloadTimeout is far above the fraction of a second that a reload takes,
	// and below the 90 s after which systemd gives up on one.
	reloadTimeout = 30 * time.Second
	verdictPoll   = 10 * time.Millisecond
)

// verdictPath is where a daemon under systemd leaves the outcome of a reload,
// since a signal carries no answer. It is empty outside systemd.
func verdictPath() string {
	if dir := dirs.UnitRuntime(); dir != "" {
		return filepath.Join(dir, "reload")
	}
	return ""
}

// leaveVerdict records why a reload failed. An empty file means success.
func leaveVerdict(failure error) error {
	path := verdictPath()
	if path == "" {
		return nil
	}
	var verdict []byte
	if failure != nil {
		verdict = []byte(failure.Error())
	}
	return atomicfile.Write(path, verdict, 0o600)
}

// RequestReload sends SIGHUP to a daemon in the caller's systemd unit, and
// returns once it has applied its file or refused it.
func RequestReload(pid int) error {
	return awaitVerdict(func() error { return syscall.Kill(pid, syscall.SIGHUP) })
}

func awaitVerdict(request func() error) error {
	path := verdictPath()
	if path == "" {
		return errors.New("only the systemd unit runs this: use `systemctl reload sprouttunnel`, or send the daemon SIGHUP")
	}
	if err := os.Remove(path); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	if err := request(); err != nil {
		return fmt.Errorf("signal the daemon: %w", err)
	}
	for start := time.Now(); time.Since(start) < reloadTimeout; time.Sleep(verdictPoll) {
		switch verdict, err := os.ReadFile(path); {
		case errors.Is(err, fs.ErrNotExist):
		case len(verdict) > 0:
			return errors.New(string(verdict))
		default:
			return err
		}
	}
	return fmt.Errorf("the daemon did not answer within %v: see `journalctl -u sprouttunnel`", reloadTimeout)
}
