package api

import (
	"bufio"
	"context"
	"encoding/json"
	"errors"
	"io"
	"math"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"go.uber.org/goleak"

	"sprouttunnel/internal/status"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func useTemporaryDirectory(t *testing.T) {
	dir, err := os.MkdirTemp("", "api") // A socket's path must be short.
	must(t, err)
	t.Cleanup(func() { _ = os.RemoveAll(dir) })
	t.Setenv("RUNTIME_DIRECTORY", dir)
}

var (
	double = Endpoint[int, int]{Name: "double", Access: Members}
	secret = Endpoint[None, string]{Name: "secret"}
	count  = Stream[int, int]{Name: "count", Access: Members}
)

func exampleMux() *Mux {
	mux := NewMux(func() status.Snapshot {
		return status.Snapshot{Peers: []status.Peer{{Name: "x", Send: status.Direction{Loss: math.NaN()}}}}
	})
	mux.HandlePause(func(ctx context.Context, _ time.Duration) (bool, error) { return FromRoot(ctx), nil })
	double.Handle(mux, func(_ context.Context, n int) (int, error) { return 2 * n, nil })
	secret.Handle(mux, func(context.Context, None) (string, error) { return "for root", nil })
	count.Handle(mux, func(_ context.Context, to int, send func(int) error) error {
		for i := range min(to, 3) {
			_ = send(i)
		}
		return errors.New("out of fingers")
	})
	return mux
}

// serve takes every caller to be what who returns.
func serve(t *testing.T, name string, who func() caller, mux *Mux) Client {
	server, err := listenFor(func(*net.UnixConn) caller { return who() }, ForInterface(name).Socket, mux)
	must(t, err)
	t.Cleanup(func() { must(t, server.Close()) })
	return ForInterface(name)
}

func always(c caller) func() caller { return func() caller { return c } }

// say speaks as a released program does.
func say(t *testing.T, daemon Client, line string) string {
	conn, err := daemon.dial(t.Context())
	must(t, err)
	defer conn.Close()
	_, _ = io.WriteString(conn, line)
	answer, _ := io.ReadAll(conn)
	return string(answer)
}

func TestSocket(t *testing.T) {
	useTemporaryDirectory(t)
	path := ForInterface("a").Socket
	crashed, err := net.ListenUnix("unix", &net.UnixAddr{Name: path})
	must(t, err)
	crashed.SetUnlinkOnClose(false)
	must(t, crashed.Close())
	if _, err := Find(t.Context()); !errors.Is(err, ErrNotRunning) {
		t.Errorf("after a crash: %v", err)
	}

	server, err := Listen(path, exampleMux())
	must(t, err)
	if _, err := Listen(path, exampleMux()); err == nil {
		t.Error("a second daemon took the socket")
	}
	stalled, err := net.Dial("unix", path)
	must(t, err)
	defer stalled.Close()
	found, err := Find(t.Context())
	must(t, err)
	s, err := found.Status(t.Context())
	must(t, err)
	if s.Version != status.Version || s.Drops == nil || s.Peers[0].Flows == nil || s.Peers[0].Name != "x" {
		t.Errorf("got %+v", s)
	}

	second, err := Listen(ForInterface("b").Socket, exampleMux())
	must(t, err)
	if _, err := Find(t.Context()); err == nil || !strings.Contains(err.Error(), "(a, b)") {
		t.Errorf("with two daemons: %v", err)
	}
	must(t, errors.Join(server.Close(), second.Close()))
	if _, err := os.Stat(path); err == nil {
		t.Error("the socket is still there")
	}
}

func TestWhoMayCallWhat(t *testing.T) {
	useTemporaryDirectory(t)
	for name, who := range map[string]caller{"root": root, "member": member, "stranger": stranger} {
		daemon := serve(t, name, always(who), exampleMux())
		_, statusErr := daemon.Status(t.Context())
		fromRoot, pauseErr := daemon.Pause(t.Context(), time.Minute)
		doubled, doubleErr := double.Call(t.Context(), daemon, 21)
		for _, err := range []error{statusErr, pauseErr, doubleErr} {
			if who == stranger && !errors.Is(err, ErrDenied) || who != stranger && (err != nil || doubled != 42) {
				t.Errorf("%s got %d, %v", name, doubled, err)
			}
		}
		text, err := secret.Call(t.Context(), daemon, None{})
		if isRoot := who == root; fromRoot != isRoot || (text != "") != isRoot || errors.Is(err, ErrDenied) == isRoot {
			t.Errorf("%s counts as root: %v, and got %q, %v", name, fromRoot, text, err)
		}
	}
}

func TestAStreamEndsWithItsError(t *testing.T) {
	useTemporaryDirectory(t)
	var got []int
	err := count.Call(t.Context(), serve(t, "a", always(member), exampleMux()), 5, func(n int) { got = append(got, n) })
	if !slices.Equal(got, []int{0, 1, 2}) || err == nil || err.Error() != "out of fingers" {
		t.Errorf("got %v, %v", got, err)
	}
}

func TestBusyMembersLeaveRoomForRootAndHangingUpCancels(t *testing.T) {
	useTemporaryDirectory(t)
	mux, wait := exampleMux(), Endpoint[None, None]{Name: "wait", Access: Members, Timeout: time.Hour}
	started, ended := make(chan None), make(chan None)
	wait.Handle(mux, func(ctx context.Context, _ None) (None, error) {
		started <- None{}
		<-ctx.Done()
		ended <- None{}
		return None{}, nil
	})
	var who atomic.Int32
	who.Store(int32(member))
	daemon := serve(t, "a", func() caller { return caller(who.Load()) }, mux)
	ctx, hangUp := context.WithCancel(t.Context())
	for range maxAnswering {
		go func() { _, _ = wait.Call(ctx, daemon, None{}) }()
		<-started
	}
	who.Store(int32(root))
	if _, err := daemon.Status(t.Context()); err != nil {
		t.Error(err)
	}
	hangUp()
	for range maxAnswering {
		<-ended
	}
}

func TestReleasedProgramsAreAnswered(t *testing.T) {
	useTemporaryDirectory(t)
	daemon := serve(t, "a", always(root), exampleMux())
	for line, want := range map[string]string{
		"status\n":        `{"version":1,`,
		"pause 5m0s\n":    `{"was_paused":true}`,
		"pause 25h0m0s\n": `{"was_paused":false,"error":"a pause lasts up to 24h0m0s"}`,
	} {
		if got := say(t, daemon, line); !strings.HasPrefix(got, want) {
			t.Errorf("%q got %q", line, got)
		}
	}
	if got := say(t, serve(t, "b", always(stranger), exampleMux()), "status\n"); json.Valid([]byte(got)) {
		t.Errorf("a stranger's released program takes %q for a status", got)
	}
}

func TestAnOlderDaemonIsNamed(t *testing.T) {
	useTemporaryDirectory(t)
	released, err := net.Listen("unix", ForInterface("released").Socket)
	must(t, err)
	defer released.Close()
	go func() {
		for conn, err := released.Accept(); err == nil; conn, err = released.Accept() {
			if line, _ := bufio.NewReader(io.LimitReader(conn, 64)).ReadString('\n'); line == "status\n" {
				_, _ = io.WriteString(conn, `{"version":1}`+"\n")
			}
			_ = conn.Close()
		}
	}()
	for _, daemon := range []Client{ForInterface("released"), serve(t, "a", always(root), exampleMux())} {
		for _, file := range []string{"/short", strings.Repeat("/long", 50)} {
			if _, err := Reload.Call(t.Context(), daemon, ReloadRequest{file}); !errors.Is(err, ErrOlderDaemon) {
				t.Errorf("%s: %v", daemon.Socket, err)
			}
		}
	}
}

func TestFindByConfigFollowsLinks(t *testing.T) {
	useTemporaryDirectory(t)
	dir := t.TempDir()
	must(t, errors.Join(os.Mkdir(filepath.Join(dir, "real"), 0o700), os.Symlink("real", filepath.Join(dir, "link"))))
	for _, name := range []string{"a", "b"} {
		mux := exampleMux()
		ConfigPaths.Handle(mux, func(context.Context, None) ([]string, error) {
			return Spellings(filepath.Join(dir, "real", name+".toml")), nil
		})
		serve(t, name, always(member), mux)
	}
	t.Chdir(dir)
	if found, err := FindByConfig(t.Context(), "link/b.toml"); err != nil || found != ForInterface("b") {
		t.Errorf("got %v, %v", found, err)
	}
	if _, err := FindByConfig(t.Context(), "link/c.toml"); !errors.Is(err, ErrNotRunning) {
		t.Errorf("for a file that nothing runs from: %v", err)
	}
}

func FuzzRequest(f *testing.F) {
	for _, line := range []string{"status", "pause -1s", "call double 4", "call double {", "call secret {}", "call  ", "call count 9"} {
		f.Add(line)
	}
	f.Fuzz(func(t *testing.T, line string) {
		caller, daemon := net.Pipe()
		defer caller.Close()
		go (&Server{mux: exampleMux()}).answer(t.Context(), daemon, newQuota())
		go func() { _, _ = io.WriteString(caller, line+"\n") }()
		answer, _ := io.ReadAll(caller)
		for line := range strings.Lines(string(answer)) {
			if !json.Valid([]byte(line)) || strings.Contains(line, `"item":"for root"`) {
				t.Errorf("a member got %q", line)
			}
		}
	})
}
