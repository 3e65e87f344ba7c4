package stream

import (
	"context"
	"crypto/tls"
	"errors"
	"io"
	"log"
	"net"
	"net/http"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"syscall"
	"time"

	"github.com/coder/websocket"

	"sprouttunnel/internal/inet"
	"sprouttunnel/internal/session"
)

const (
	// maxPerClient leaves room for connections that a client has left without a word.
	maxPerClient = 4
	// serverIdle is longer than the longest keepalive that a client may set.
	serverIdle = 11 * time.Minute
)

// A Server is a relay's end of its clients' connections.
type Server struct {
	guests *guestList
	config *tls.Config

	mu    sync.RWMutex
	conns map[session.AddrPair]*serverConn
	// byClient lists authenticated connections, oldest first.
	byClient map[any][]*serverConn
}

type serverConn struct {
	*guest
	out    outbox
	cancel context.CancelFunc
	client any
}

// Listen opens the port. An address that is not valid stands for all, and one
// that the host lacks begins to work when the host gets it.
func Listen(at netip.AddrPort) (*Server, error) {
	config, err := serverTLS()
	if err != nil {
		return nil, err
	}
	// The session's keepalive is the only one, and Multipath TCP lacks our socket options.
	sockets := net.ListenConfig{KeepAlive: -1, Control: func(_, _ string, conn syscall.RawConn) error {
		return errors.Join(tune(conn), inet.BindFreely("", "", conn))
	}}
	sockets.SetMultipathTCP(false)
	listener, err := sockets.Listen(context.Background(), "tcp", net.TCPAddrFromAddrPort(at).String())
	if err != nil {
		return nil, err
	}
	return &Server{
		guests: newGuestList(listener),
		config: config,
		conns:  map[session.AddrPair]*serverConn{}, byClient: map[any][]*serverConn{},
	}, nil
}

// Addr is where the server listens.
func (s *Server) Addr() netip.AddrPort { return addrPort(s.guests.Addr()) }

// Dropped counts the connections closed for one of the limits on guests.
func (s *Server) Dropped() uint64 { return s.guests.dropped.Load() }

// Close is for a server that was never served.
func (s *Server) Close() { _ = s.guests.Close() }

type guestKey struct{}

// Serve runs until ctx ends, and then closes the port and every connection.
func (s *Server) Serve(ctx context.Context, receive Receiver) error {
	server := &http.Server{
		Handler:     http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { s.upgrade(w, r, receive) }),
		BaseContext: func(net.Listener) context.Context { return ctx },
		ConnContext: func(ctx context.Context, conn net.Conn) context.Context {
			return context.WithValue(ctx, guestKey{}, conn.(*tls.Conn).NetConn())
		},
		ErrorLog: log.New(io.Discard, "", 0), // Strangers would fill it.
		// net/http adds 4 KiB. Parsed, a header can take twenty times its size.
		MaxHeaderBytes: 1 << 10,
	}
	server.SetKeepAlivesEnabled(false)
	defer context.AfterFunc(ctx, func() { _ = server.Close() })()
	if err := server.Serve(tls.NewListener(s.guests, s.config)); ctx.Err() == nil {
		return err
	}
	return nil
}

func (s *Server) upgrade(w http.ResponseWriter, r *http.Request, receive Receiver) {
	if r.URL.Path != urlPath || !strings.EqualFold(r.Header.Get("Upgrade"), "websocket") {
		http.NotFound(w, r)
		return
	}
	ctx, cancel := context.WithCancel(r.Context())
	defer cancel()
	c := &serverConn{guest: ctx.Value(guestKey{}).(*guest), out: make(outbox, sendBacklog), cancel: cancel}
	defer c.Close()
	from := session.AddrPair{Remote: addrPort(c.RemoteAddr()), Local: addrPort(c.LocalAddr()).Addr(), Stream: true}
	if visitor, err := netip.ParseAddr(r.Header.Get("X-Real-IP")); err == nil && from.Remote.Addr().IsLoopback() {
		c.comesFrom(visitor)
	}
	ws, err := websocket.Accept(w, r, nil)
	if err != nil {
		return // Accept has answered.
	}
	// TLS would wait for seconds to say goodbye to a client that does not read.
	context.AfterFunc(ctx, func() { _ = c.Close() })
	s.mu.Lock()
	s.conns[from] = c
	s.mu.Unlock()
	defer s.forget(from, c)
	// A client that still wants it connects again.
	_ = carry(ctx, ws, c.out, serverIdle, func(ctx context.Context, datagram []byte) { receive(ctx, datagram, from) })
}

func (s *Server) forget(from session.AddrPair, c *serverConn) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.conns[from] == c {
		delete(s.conns, from)
	}
	s.byClient[c.client] = slices.DeleteFunc(s.byClient[c.client], func(other *serverConn) bool { return other == c })
	if len(s.byClient[c.client]) == 0 {
		delete(s.byClient, c.client)
	}
}

func (s *Server) find(at session.AddrPair) *serverConn {
	s.mu.RLock()
	defer s.mu.RUnlock()
	return s.conns[at]
}

// Send copies a datagram to a connection, and reports whether that was open and had room.
func (s *Server) Send(datagram []byte, to session.AddrPair) bool {
	c := s.find(to)
	return c != nil && c.out.put(datagram)
}

// Authenticate says that a connection has carried an authentic, new datagram of
// a client, which any comparable value may name.
func (s *Server) Authenticate(from session.AddrPair, client any) {
	if c := s.find(from); c == nil || c.admitted.Load() {
		return
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	c := s.conns[from]
	if c == nil || c.client != nil {
		return
	}
	c.admit()
	own := append(s.byClient[client], c)
	if len(own) > maxPerClient {
		own[0].cancel()
		own = slices.Delete(own, 0, 1)
	}
	c.client, s.byClient[client] = client, own
}
