package api

import (
	"bufio"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"time"

	"sprouttunnel/internal/dirs"
)

const (
	// maxAnswer is far above the snapshot of a relay with 65,000 clients.
	maxAnswer = 256 << 20
	// errorGrace leaves time to say that a call took too long.
	errorGrace = time.Second
)

// A Client reaches one daemon. Each call makes its own connection, so a Client
// outlasts the daemon's restarts.
type Client struct{ Socket string }

// ForInterface returns the client of the daemon that owns an interface.
func ForInterface(name string) Client { return Client{filepath.Join(dirs.Runtime(), name+".sock")} }

// Find returns the client of the only running daemon.
func Find(ctx context.Context) (Client, error) {
	names, err := running(ctx)
	switch {
	case err != nil:
		return Client{}, err
	case len(names) > 1:
		return Client{}, fmt.Errorf("several tunnels are running (%s): choose one with --interface", strings.Join(names, ", "))
	}
	return ForInterface(names[0]), nil
}

// FindByConfig returns the client of the daemon that runs from a file. The
// caller need not be able to read the file, nor its directory.
func FindByConfig(ctx context.Context, path string) (Client, error) {
	names, err := running(ctx)
	if err != nil {
		return Client{}, err
	}
	wanted := Spellings(path)
	for _, name := range names {
		paths, err := ConfigPaths.Call(ctx, ForInterface(name), None{})
		if err != nil && !errors.Is(err, ErrOlderDaemon) {
			return Client{}, err
		}
		if slices.ContainsFunc(paths, func(p string) bool { return slices.Contains(wanted, p) }) {
			return ForInterface(name), nil
		}
	}
	return Client{}, fmt.Errorf("%w from %s: start it, or choose a tunnel that runs (%s) with --interface", ErrNotRunning, path, strings.Join(names, ", "))
}

// Spellings returns a file's absolute path, and also the one that links lead to, as far as they can be read.
func Spellings(path string) []string {
	absolute, err := filepath.Abs(path)
	if err != nil {
		return nil
	}
	for known, rest := absolute, ""; known != filepath.Dir(known); known, rest = filepath.Dir(known), filepath.Join(filepath.Base(known), rest) {
		if resolved, err := filepath.EvalSymlinks(known); err == nil {
			return slices.Compact([]string{absolute, filepath.Join(resolved, rest)})
		}
	}
	return []string{absolute}
}

// running names the interfaces whose daemons listen. If there is none, it fails.
func running(ctx context.Context) (names []string, err error) {
	entries, err := os.ReadDir(dirs.Runtime())
	if err != nil {
		return nil, explain(err)
	}
	for _, e := range entries {
		name, isSocket := strings.CutSuffix(e.Name(), ".sock")
		if !isSocket {
			continue
		}
		conn, err := ForInterface(name).dial(ctx)
		if errors.Is(err, ErrNotRunning) {
			continue // Left by a crash.
		}
		if err != nil {
			return nil, err
		}
		_ = conn.Close()
		names = append(names, name)
	}
	if len(names) == 0 {
		return nil, explain(os.ErrNotExist)
	}
	return names, nil
}

func explain(err error) error {
	switch {
	case errors.Is(err, os.ErrNotExist), errors.Is(err, syscall.ECONNREFUSED):
		return fmt.Errorf("%w: start it with `systemctl start sprouttunnel` or `sprouttunnel run`", ErrNotRunning)
	case errors.Is(err, os.ErrPermission):
		return fmt.Errorf("%w: the daemon answers only root, so use sudo; it lets in the group %s if that exists when it starts", ErrDenied, Group)
	}
	return err
}

func (c Client) dial(ctx context.Context) (net.Conn, error) {
	conn, err := new(net.Dialer).DialContext(ctx, "unix", c.Socket)
	return conn, explain(err)
}

func (c Client) exchange(ctx context.Context, line string, timeout time.Duration, read func(io.Reader) error) error {
	conn, err := c.dial(ctx)
	if err != nil {
		return err
	}
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { _ = conn.Close() })()
	// If the daemon has hung up, the read gives the reason.
	_ = conn.SetDeadline(time.Now().Add(timeout))
	_, _ = io.WriteString(conn, line+"\n")
	answer := bufio.NewReader(io.LimitReader(conn, maxAnswer))
	if start, _ := answer.Peek(len(deniedLine)); string(start) == deniedLine {
		return fmt.Errorf("%w: use sudo, or join the group with `sudo usermod -aG %s $USER`", ErrDenied, Group)
	}
	if err = read(answer); err != nil && ctx.Err() != nil {
		return ctx.Err()
	}
	return err
}

func (c Client) call(ctx context.Context, name string, request []byte, timeout time.Duration, receive func(item []byte) error) error {
	return c.exchange(ctx, callPrefix+name+" "+string(request), timeout+errorGrace, func(r io.Reader) error {
		replies := json.NewDecoder(r)
		for first := true; ; first = false {
			var r reply
			switch err := replies.Decode(&r); {
			case first && (errors.Is(err, io.EOF) || errors.Is(err, syscall.ECONNRESET)) && c.answersStatus(ctx):
				return ErrOlderDaemon // It hangs up on a line that it does not know.
			case err != nil:
				return fmt.Errorf("the daemon stopped answering (%w): see `journalctl -u sprouttunnel`", err)
			case r.Last:
				return r.failure()
			}
			if err := receive(r.Item); err != nil {
				return err
			}
		}
	})
}

func (c Client) answersStatus(ctx context.Context) bool {
	_, err := c.Status(ctx)
	return err == nil
}

func (r reply) failure() error {
	switch {
	case r.Code == codeUnknown:
		return ErrOlderDaemon
	case r.Code == codeDenied:
		return fmt.Errorf("%w: %s", ErrDenied, r.Error)
	case r.Error != "":
		return errors.New(r.Error)
	}
	return nil
}
