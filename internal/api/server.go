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
	"os/user"
	"path/filepath"
	"strings"
	"sync"
	"time"

	"sprouttunnel/internal/dirs"
	"sprouttunnel/internal/status"
)

// Root and the members have these limits apart, so members cannot keep root waiting.
const (
	// maxRequest holds a path of the greatest length, escaped.
	maxRequest = 32 << 10
	// maxAnswering bounds the answers held in memory at once.
	maxAnswering = 8
	// maxConnections bounds those that wait for their turn too. Any more are closed.
	maxConnections = 256
)

// A Server answers on a Unix socket.
type Server struct {
	mux           *Mux
	listener      *net.UnixListener
	identify      func(*net.UnixConn) caller
	root, members quota
	cancel        context.CancelFunc
	workers       sync.WaitGroup
}

// A quota is a pair of semaphores.
type quota struct{ connections, answering chan struct{} }

func newQuota() quota {
	return quota{make(chan struct{}, maxConnections), make(chan struct{}, maxAnswering)}
}

// Listen serves at path, replacing a socket that a crash left there.
func Listen(path string, mux *Mux) (*Server, error) { return listenFor(identify, path, mux) }

func listenFor(identify func(*net.UnixConn) caller, path string, mux *Mux) (*Server, error) {
	ctx, cancel := context.WithCancel(context.Background())
	listener, err := bind(ctx, path)
	if err != nil {
		cancel()
		return nil, fmt.Errorf("open the local socket: %w", err)
	}
	s := &Server{mux: mux, listener: listener, identify: identify, root: newQuota(), members: newQuota(), cancel: cancel}
	s.workers.Go(func() {
		for ctx.Err() == nil {
			conn, err := listener.AcceptUnix()
			if err == nil {
				s.admit(ctx, conn)
			} else if !errors.Is(err, net.ErrClosed) {
				time.Sleep(100 * time.Millisecond) // Out of descriptors: do not spin.
			}
		}
	})
	return s, nil
}

// bind lets anyone connect if Group exists, and admit then turns strangers away.
// Giving the socket to the group would take chown, which the systemd unit forbids.
func bind(ctx context.Context, path string) (*net.UnixListener, error) {
	dir, mode := filepath.Dir(path), os.FileMode(0o600)
	_, missing := os.Stat(dir)
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return nil, fmt.Errorf("%w; run as root, or set RUNTIME_DIRECTORY to a writable directory", err)
	}
	if _, err := user.LookupGroup(Group); err == nil {
		mode = 0o666
		// A directory that someone else chose and made keeps its mode.
		if missing != nil || dir == dirs.Runtime() && dirs.UnitRuntime() == "" {
			_ = os.Chmod(dir, 0o755) // Otherwise root alone gets in.
		}
	}
	if conn, err := (Client{path}).dial(ctx); err == nil {
		_ = conn.Close()
		return nil, fmt.Errorf("another daemon is using %s: stop it, or choose another interface", path)
	}
	if info, err := os.Lstat(path); err == nil && info.Mode().Type() == os.ModeSocket {
		_ = os.Remove(path) // If this fails, so does the bind.
	}
	listener, err := net.ListenUnix("unix", &net.UnixAddr{Name: path, Net: "unix"})
	if err != nil {
		return nil, err
	}
	if err := os.Chmod(path, mode); err != nil {
		return nil, errors.Join(err, listener.Close())
	}
	return listener, nil
}

// admit never waits for the caller, so a stranger can hold nothing.
func (s *Server) admit(ctx context.Context, conn *net.UnixConn) {
	q := s.members
	switch s.identify(conn) {
	case stranger:
		_, _ = io.WriteString(conn, deniedLine) // The buffer of a new connection has room.
		_ = conn.Close()
		return
	case root:
		q, ctx = s.root, context.WithValue(ctx, rootKey{}, true)
	}
	if c, err := peerCredentials(conn); err == nil {
		ctx = context.WithValue(ctx, credentialsKey{}, c)
	}
	select {
	case q.connections <- struct{}{}:
		s.workers.Go(func() {
			defer func() { <-q.connections }()
			s.answer(ctx, conn, q)
		})
	default:
		_ = conn.Close()
	}
}

// answer ignores failed writes, since the caller reports a short answer.
func (s *Server) answer(ctx context.Context, conn net.Conn, q quota) {
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { _ = conn.Close() })()
	_ = conn.SetDeadline(time.Now().Add(defaultTimeout))
	line, err := bufio.NewReader(io.LimitReader(conn, maxRequest)).ReadString('\n')
	if err != nil {
		return
	}
	select {
	case q.answering <- struct{}{}:
		defer func() { <-q.answering }()
	case <-time.After(defaultTimeout):
		return
	case <-ctx.Done():
		return
	}
	line = strings.TrimSpace(line)
	if call, ok := strings.CutPrefix(line, callPrefix); ok {
		s.mux.answerCall(ctx, conn, call)
	} else if length, ok := strings.CutPrefix(line, pausePrefix); ok {
		_ = json.NewEncoder(conn).Encode(s.mux.answerPause(ctx, length))
	} else if line == statusLine {
		_ = status.WriteJSON(conn, s.mux.snapshot(), false)
	}
}

// Close removes the socket, cancels the calls in progress and waits for them.
func (s *Server) Close() error {
	s.cancel()
	err := s.listener.Close()
	s.workers.Wait()
	return err
}
