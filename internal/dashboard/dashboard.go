// Package dashboard serves a page that shows a daemon and controls it.
//
// It runs as the user, holds no state, and passes the page's requests to the
// daemon's local API, so it can do nothing that its user cannot. It listens on
// loopback, and answers only a request that has this run's token, names this
// server as its host, and comes from no other origin.
package dashboard

import (
	"bytes"
	"context"
	"crypto/rand"
	"crypto/subtle"
	"embed"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"log"
	"net"
	"net/http"
	"strings"
	"sync/atomic"
	"time"

	"sprouttunnel/internal/api"
)

//go:embed page
var embedded embed.FS

// policy lets the page load only from this server, and keeps text from ever becoming markup.
const policy = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; " +
	"base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'"

// A Finder returns the daemon to show. It is called for each request, so the daemon may come and go.
type Finder func() (api.Client, error)

// A Server is one run of the dashboard.
type Server struct {
	listener net.Listener
	port     string
	token    string
	// ticket stands in for the token on the browser's command line, which every user can read.
	// It works once, and only for this user, since another could be quicker than the browser.
	ticket     string
	ticketUsed atomic.Bool
	routes     *http.ServeMux
}

// Options describe a run.
type Options struct {
	// Port is on loopback. Zero takes any free one.
	Port uint16
	Find Finder
	// Demo has the page say that the network is emulated.
	Demo bool
}

// Listen takes the port. Serve must follow.
func Listen(o Options) (*Server, error) {
	listener, err := net.Listen("tcp4", fmt.Sprint("127.0.0.1:", o.Port))
	if err != nil {
		return nil, fmt.Errorf("%w: choose another --port, or leave it out", err)
	}
	s := &Server{listener: listener, token: rand.Text(), ticket: rand.Text(), routes: http.NewServeMux()}
	_, s.port, _ = net.SplitHostPort(listener.Addr().String())
	files, _ := fs.Sub(embedded, "page") // The name is valid.
	s.routes.Handle("GET /", http.FileServerFS(files))
	addOperations(s.routes, o.Find, o.Demo)
	return s, nil
}

// URL is the page's address, with its token.
func (s *Server) URL() string { return s.urlWith(s.token) }

func (s *Server) urlWith(token string) string {
	return "http://" + s.listener.Addr().String() + "/?token=" + token
}

// Serve answers until ctx ends.
func (s *Server) Serve(ctx context.Context) error {
	server := &http.Server{
		Handler: s, BaseContext: func(net.Listener) context.Context { return ctx },
		ReadHeaderTimeout: 10 * time.Second, IdleTimeout: time.Minute, MaxHeaderBytes: 64 << 10,
		ErrorLog: log.New(io.Discard, "", 0),
	}
	defer context.AfterFunc(ctx, func() { _ = server.Close() })()
	if err := server.Serve(s.listener); !errors.Is(err, http.ErrServerClosed) {
		return err
	}
	return nil
}

// ServeHTTP finds the token in the page's query, and in the path of all that the page
// loads. A cookie would also go to every other server on loopback.
func (s *Server) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	header := w.Header()
	header.Set("Content-Security-Policy", policy)
	header.Set("Referrer-Policy", "same-origin")
	header.Set("X-Content-Type-Options", "nosniff")
	header.Set("Cache-Control", "no-store")

	inPath, _, _ := strings.Cut(strings.TrimPrefix(r.URL.Path, "/"), "/")
	inQuery, isPage := r.URL.Query().Get("token"), r.URL.Path == "/" && r.Method == http.MethodGet
	switch origin := r.Header.Get("Origin"); {
	case r.Host != "127.0.0.1:"+s.port && r.Host != "localhost:"+s.port:
		http.Error(w, "The dashboard answers only as 127.0.0.1:"+s.port+" or localhost:"+s.port+".", http.StatusForbidden)
	case origin != "" && origin != "http://"+r.Host:
		http.Error(w, "The dashboard does not answer other sites.", http.StatusForbidden)
	case isPage && equal(inQuery, s.token):
		page, _ := embedded.ReadFile("page/index.html")
		header.Set("Content-Type", "text/html; charset=utf-8")
		_, _ = w.Write(bytes.ReplaceAll(page, []byte("{token}"), []byte(s.token)))
	case isPage && equal(inQuery, s.ticket) && s.isFromOwnUser(r) && !s.ticketUsed.Swap(true):
		http.Redirect(w, r, "/?token="+s.token, http.StatusSeeOther)
	case equal(inPath, s.token):
		http.StripPrefix("/"+s.token, s.routes).ServeHTTP(w, r)
	default:
		http.Error(w, "Each run of the dashboard has its own address. Open the one that `sprouttunnel dashboard` printed.", http.StatusForbidden)
	}
}

func equal(given, secret string) bool {
	return subtle.ConstantTimeCompare([]byte(given), []byte(secret)) == 1
}
