package dashboard

import (
	"context"
	"io"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"sprouttunnel/internal/api"
	"sprouttunnel/internal/status"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// start serves the dashboard of a daemon that has yet to listen at socket.
func start(t *testing.T) (s *Server, socket string) {
	socket = filepath.Join(t.TempDir(), "s")
	s, err := Listen(Options{Find: func() (api.Client, error) { return api.Client{Socket: socket}, nil }})
	must(t, err)
	served := make(chan error)
	go func() { served <- s.Serve(t.Context()) }()
	t.Cleanup(func() { must(t, <-served) })
	return s, socket
}

// ask takes headers as names and values in turn, and follows redirects.
func (s *Server) ask(t *testing.T, method, path, body string, headers ...string) (code int, answer string) {
	t.Helper()
	request, err := http.NewRequestWithContext(t.Context(), method, "http://"+s.listener.Addr().String()+path, strings.NewReader(body))
	must(t, err)
	for i := 0; i < len(headers); i += 2 {
		request.Header.Set(headers[i], headers[i+1])
	}
	request.Host = request.Header.Get("Host")
	response, err := http.DefaultClient.Do(request)
	must(t, err)
	defer response.Body.Close()
	text, err := io.ReadAll(response.Body)
	must(t, err)
	return response.StatusCode, string(text)
}

func TestOnlyThePageItselfGetsIn(t *testing.T) {
	s, socket := start(t)
	other, _ := start(t)
	var pauses atomic.Int32
	mux := api.NewMux(func() status.Snapshot { return status.Snapshot{} })
	mux.HandlePause(func(context.Context, time.Duration) (bool, error) { pauses.Add(1); return false, nil })
	daemon, err := api.Listen(socket, mux)
	must(t, err)
	defer daemon.Close()
	if !strings.HasPrefix(s.URL(), "http://127.0.0.1:") {
		t.Errorf("it listens at %s", s.URL())
	}

	page, pause := "/?token="+s.token, "/"+s.token+"/api/pause"
	for _, c := range []struct {
		method, path string
		headers      []string
		want         int
	}{
		{"GET", page, nil, 200},
		{"GET", page, []string{"Host", "localhost:" + s.port}, 200},
		{"GET", "/" + s.token + "/main.js", nil, 200},
		{"POST", pause, []string{"Origin", "http://127.0.0.1:" + s.port}, 200},
		{"GET", "/", nil, 403},
		{"GET", "/?token=", nil, 403},
		{"GET", "/?token=" + other.token, nil, 403},
		{"GET", "/main.js", nil, 403},
		{"GET", page, []string{"Host", "rebound.example:" + s.port}, 403},
		{"GET", page, []string{"Host", "127.0.0.1:" + s.port + ".example"}, 403},
		{"POST", "/api/pause", nil, 403},
		{"POST", "/" + s.ticket + "/api/pause", nil, 403},
		{"POST", pause, []string{"Origin", "http://other.example"}, 403},
		{"POST", pause, []string{"Origin", "http://127.0.0.1:" + other.port}, 403},
		{"POST", pause, []string{"Origin", "null"}, 403},
		{"GET", pause, nil, 404},
		{"POST", "/" + s.token + "/api/reload", nil, 405},
	} {
		code, answer := s.ask(t, c.method, c.path, "{}", c.headers...)
		if code != c.want || (code == 403 && strings.Contains(answer, s.token)) {
			t.Errorf("%s %s %v: %d, not %d: %.80s", c.method, c.path, c.headers, code, c.want, answer)
		}
	}
	for _, body := range []string{"", "[", `{"x":"` + strings.Repeat("x", maxRequest) + `"}`} {
		if code, _ := s.ask(t, "POST", pause, body); code != 400 {
			t.Errorf("a body of %.20q gave %d", body, code)
		}
	}
	if n := pauses.Load(); n != 1 {
		t.Errorf("%d pauses reached the daemon", n)
	}
}

func TestTheBrowsersCommandLineWorksOnlyOnce(t *testing.T) {
	s, _ := start(t)
	dir := t.TempDir()
	must(t, os.WriteFile(dir+"/xdg-open", []byte("#!/bin/sh\necho \"$1\" > \"$0.url\"\n"), 0o700))
	t.Setenv("PATH", dir)
	must(t, s.openBrowser())
	var given []byte
	for deadline := time.Now().Add(20 * time.Second); len(given) == 0 && time.Now().Before(deadline); time.Sleep(time.Millisecond) {
		given, _ = os.ReadFile(dir + "/xdg-open.url")
	}
	_, path, _ := strings.Cut(strings.TrimSpace(string(given)), s.listener.Addr().String())
	first, page := s.ask(t, "GET", path, "")
	second, _ := s.ask(t, "GET", path, "")
	if strings.Contains(path, s.token) || first != 200 || !strings.Contains(page, "/"+s.token+"/main.js") || second != 403 {
		t.Errorf("%q gave %d, and then %d", given, first, second)
	}
}

func TestAnotherUserCannotUseTheBrowsersCommandLine(t *testing.T) {
	if os.Geteuid() != 0 {
		t.Skip("only root can give a socket to another user")
	}
	s, _ := start(t)
	const nobody = 65534
	var chownErr error
	dialer := net.Dialer{Control: func(_, _ string, conn syscall.RawConn) error {
		return conn.Control(func(fd uintptr) { chownErr = syscall.Fchown(int(fd), nobody, nobody) })
	}}
	stranger := http.Client{Transport: &http.Transport{DialContext: dialer.DialContext, DisableKeepAlives: true}}
	response, err := stranger.Get(s.urlWith(s.ticket))
	must(t, err)
	must(t, response.Body.Close())
	if chownErr != nil {
		t.Skip("this namespace has no other user:", chownErr)
	}
	if own, _ := s.ask(t, "GET", "/?token="+s.ticket, ""); response.StatusCode != http.StatusForbidden || own != http.StatusOK {
		t.Errorf("another user got %d, and then the browser %d", response.StatusCode, own)
	}
}
