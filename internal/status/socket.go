package status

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
	"strings"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"sprouttunnel/internal/dirs"
)

const (
	// request is the line that asks for a snapshot.
	request = "status\n"
	// exchangeTimeout bounds one request and its answer.
	exchangeTimeout = 5 * time.Second
	// maxSnapshot is far above a relay's with 65,000 clients.
	maxSnapshot = 256 << 20
	// maxCallers bounds the snapshots held in memory at once.
	maxCallers = 4
)

// ErrNotRunning means that no daemon listens on the socket.
var ErrNotRunning = errors.New("sprouttunnel is not running")

// SocketPath is where the daemon that owns an interface listens.
func SocketPath(device string) string { return filepath.Join(dirs.Runtime(), device+".sock") }

// FindSocket returns the socket of the only running daemon.
func FindSocket(ctx context.Context) (string, error) {
	entries, err := os.ReadDir(dirs.Runtime())
	if err != nil {
		return "", explain(err)
	}
	var live []string
	for _, e := range entries {
		device, isSocket := strings.CutSuffix(e.Name(), ".sock")
		if !isSocket {
			continue
		}
		conn, err := dial(ctx, SocketPath(device))
		if errors.Is(err, ErrNotRunning) {
			continue // Left by a crash.
		}
		if err != nil {
			return "", err
		}
		_ = conn.Close()
		live = append(live, device)
	}
	switch len(live) {
	case 0:
		return "", explain(os.ErrNotExist)
	case 1:
		return SocketPath(live[0]), nil
	}
	return "", fmt.Errorf("several tunnels are running (%s): choose one with --interface", strings.Join(live, ", "))
}

func explain(err error) error {
	switch {
	case errors.Is(err, os.ErrNotExist), errors.Is(err, unix.ECONNREFUSED):
		return fmt.Errorf("%w: start it with `systemctl start sprouttunnel` or `sprouttunnel run`", ErrNotRunning)
	case errors.Is(err, os.ErrPermission):
		return fmt.Errorf("%w: only root may ask the daemon, so use sudo", err)
	}
	return err
}

func dial(ctx context.Context, path string) (net.Conn, error) {
	conn, err := new(net.Dialer).DialContext(ctx, "unix", path)
	return conn, explain(err)
}

// Fetch asks the daemon at path for a snapshot.
func Fetch(ctx context.Context, path string) (s Snapshot, err error) {
	err = exchange(ctx, path, request, func(r io.Reader) (err error) { s, err = decode(r); return err })
	return s, err
}

func exchange(ctx context.Context, path, line string, read func(io.Reader) error) error {
	conn, err := dial(ctx, path)
	if err != nil {
		return err
	}
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { _ = conn.Close() })()
	// The daemon hangs up on a caller that it does not trust. The read then fails too, and gives the remedy.
	_ = conn.SetDeadline(time.Now().Add(exchangeTimeout))
	_, _ = io.WriteString(conn, line)
	return read(io.LimitReader(conn, maxSnapshot))
}

func decode(r io.Reader) (Snapshot, error) {
	var s Snapshot
	err := json.NewDecoder(r).Decode(&s)
	if s.Version > Version {
		return Snapshot{}, fmt.Errorf("the daemon is from a newer release (status format %d): use its binary", s.Version)
	}
	if err != nil {
		return Snapshot{}, fmt.Errorf("read the daemon's status: %w; see `journalctl -u sprouttunnel`", err)
	}
	return s, nil
}

// A Server answers only root and the daemon's own user.
type Server struct {
	listener *net.UnixListener
	cancel   context.CancelFunc
	workers  sync.WaitGroup
}

// Listen serves at path, replacing a socket that a crash left there. It calls
// snapshot only on request, from several goroutines. A relay has no pause.
func Listen(path string, snapshot func() Snapshot, pause Pauser) (*Server, error) {
	ctx, cancel := context.WithCancel(context.Background())
	listener, err := listen(ctx, path)
	if err != nil {
		cancel()
		return nil, fmt.Errorf("open the status socket: %w", err)
	}
	s := &Server{listener: listener, cancel: cancel}
	for range maxCallers {
		s.workers.Go(func() {
			for ctx.Err() == nil {
				conn, err := listener.AcceptUnix()
				if err == nil {
					answer(ctx, conn, snapshot, pause)
				} else if !errors.Is(err, net.ErrClosed) {
					time.Sleep(100 * time.Millisecond) // Out of descriptors: do not spin.
				}
			}
		})
	}
	return s, nil
}

func listen(ctx context.Context, path string) (*net.UnixListener, error) {
	if err := os.MkdirAll(filepath.Dir(path), 0o700); err != nil {
		return nil, fmt.Errorf("%w; run as root, or set RUNTIME_DIRECTORY to a writable directory", err)
	}
	if conn, err := dial(ctx, path); err == nil {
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
	if err := os.Chmod(path, 0o600); err != nil {
		return nil, errors.Join(err, listener.Close())
	}
	return listener, nil
}

func answer(ctx context.Context, conn *net.UnixConn, snapshot func() Snapshot, pause Pauser) {
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { _ = conn.Close() })()
	if !isTrusted(conn) || conn.SetDeadline(time.Now().Add(exchangeTimeout)) != nil {
		return
	}
	line, err := bufio.NewReader(io.LimitReader(conn, 64)).ReadString('\n')
	if err != nil {
		return
	}
	// The caller reports a short answer.
	if length, ok := strings.CutPrefix(line, pauseRequest); ok {
		_ = json.NewEncoder(conn).Encode(pause.answer(ctx, strings.TrimSpace(length)))
	} else if line == request {
		_ = json.NewEncoder(conn).Encode(snapshot().normalized())
	}
}

// isTrusted covers the moment between the bind and the chmod, and a directory
// that someone has opened up.
func isTrusted(conn *net.UnixConn) (trusted bool) {
	raw, err := conn.SyscallConn()
	if err != nil {
		return false
	}
	_ = raw.Control(func(fd uintptr) {
		caller, err := unix.GetsockoptUcred(int(fd), unix.SOL_SOCKET, unix.SO_PEERCRED)
		trusted = err == nil && (caller.Uid == 0 || int(caller.Uid) == os.Geteuid())
	})
	return trusted
}

// Close removes the socket and waits for the requests in progress.
func (s *Server) Close() error {
	s.cancel()
	err := s.listener.Close()
	s.workers.Wait()
	return err
}
