package stream

import (
	"bytes"
	"context"
	"crypto/tls"
	"io"
	"net"
	"net/netip"
	"os"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/coder/websocket"

	"sprouttunnel/internal/session"
)

// echoServer takes a datagram that begins with 'A' for authentic, and returns each.
func echoServer(t testing.TB, prepare ...func(*Server)) *Server {
	s, err := Listen(netip.MustParseAddrPort("127.0.0.1:0"))
	if err != nil {
		t.Fatal(err)
	}
	for _, f := range prepare {
		f(s)
	}
	var running sync.WaitGroup
	t.Cleanup(running.Wait)
	ctx := t.Context()
	running.Go(func() {
		_ = s.Serve(ctx, func(_ context.Context, datagram []byte, from session.AddrPair) {
			if bytes.HasPrefix(datagram, []byte("A")) {
				s.Authenticate(from, "laptop")
			}
			s.Send(datagram, from)
		})
	})
	return s
}

func connect(t *testing.T, s *Server) *websocket.Conn {
	t.Helper()
	ws, err := Route{Relay: "relay.test:443", Address: s.Addr()}.dial(t.Context())
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = ws.CloseNow() })
	return ws
}

// echoes sends count copies, and returns how many came back.
func echoes(t *testing.T, ws *websocket.Conn, datagram []byte, count int) (n int) {
	for ; n < count && ws.Write(t.Context(), websocket.MessageBinary, datagram) == nil; n++ {
		if _, got, err := ws.Read(t.Context()); err != nil || !bytes.Equal(got, datagram) {
			break
		}
	}
	return n
}

func TestOnlyAuthenticationLiftsTheLimitOnBytes(t *testing.T) {
	s := echoServer(t)
	if n := echoes(t, connect(t, s), bytes.Repeat([]byte("x"), 1024), 200); n < 50 || n > 64 {
		t.Errorf("a stranger sent %d KiB", n)
	}
	ws := connect(t, s)
	if n := echoes(t, ws, bytes.Repeat([]byte("A"), session.MaxDatagram), 200); n != 200 {
		t.Errorf("a client sent only %d datagrams", n)
	}
	if echoes(t, ws, bytes.Repeat([]byte("A"), session.MaxDatagram+1), 1) != 0 {
		t.Error("an oversized message passed")
	}
}

func TestAClientKeepsOnlyItsNewestConnections(t *testing.T) {
	s := echoServer(t)
	var all []*websocket.Conn
	for i := range maxPerClient + 1 {
		all = append(all, connect(t, s))
		if echoes(t, all[i], []byte("A"), 1) != 1 {
			t.Fatalf("connection %d fails", i)
		}
	}
	if _, _, err := all[0].Read(t.Context()); err == nil || echoes(t, all[1], []byte("A"), 1) != 1 {
		t.Error("the oldest connection is not the only one closed")
	}
}

// A fakeListener hands out connections from whichever address is next.
type fakeListener struct {
	net.Listener
	next string
}

type fakeConn struct {
	net.Conn
	from   net.Addr
	closed chan struct{}
}

func (l *fakeListener) Accept() (net.Conn, error) {
	return &fakeConn{from: &net.TCPAddr{IP: net.ParseIP(l.next)}, closed: make(chan struct{})}, nil
}
func (c *fakeConn) RemoteAddr() net.Addr { return c.from }
func (c *fakeConn) Close() error         { close(c.closed); return nil }

func fakeGuests() (list *guestList, arrive func(from string) *guest) {
	listener := new(fakeListener)
	list = newGuestList(listener)
	return list, func(from string) *guest {
		listener.next = from
		conn, _ := list.Accept()
		return conn.(*guest)
	}
}

func TestGuestsAreLimitedInNumberAndTime(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		list, arrive := fakeGuests()
		open := func(g *guest) bool {
			select {
			case <-g.Conn.(*fakeConn).closed:
				return false
			default:
				return true
			}
		}
		early := arrive("192.0.2.1")
		for i := range 3 * maxGuests {
			arrive(netip.AddrFrom16([16]byte{0x20, 0x01, 0x0d, 0xb8, 14: byte(i >> 8), 15: byte(i)}).String())
		}
		late := arrive("192.0.2.2")
		if !open(early) || !open(late) || len(list.guests) != maxGuests {
			t.Fatalf("beside a crowd, the two clients are open: %v, %v, among %d guests", open(early), open(late), len(list.guests))
		}
		early.admit()
		time.Sleep(maxGuestTime)
		synctest.Wait()
		if !open(early) || open(late) || len(list.guests)+len(list.bySource) > 0 {
			t.Errorf("later, the client and the guest are open: %v, %v, and %d guests remain", open(early), open(late), len(list.guests))
		}
	})
}

// FuzzServer sends anything inside TLS, and then expects the connection to end.
func FuzzServer(f *testing.F) {
	const upgrade = "GET /sprouttunnel HTTP/1.1\r\nHost: a\r\nX-Real-IP: ::1\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n" +
		"Sec-WebSocket-Version: 13\r\nSec-WebSocket-Key: AAAAAAAAAAAAAAAAAAAAAA==\r\n\r\n"
	for _, seed := range []string{"GET / HTTP/1.1\r\nHost: a\r\n\r\n", upgrade + "\x82\x81\x00\x00\x00\x00A", upgrade + "\x02\x85\x00\x00\x00\x00A", upgrade + "\x81\x80\x00\x00\x00\x00"} {
		f.Add([]byte(seed))
	}
	s := echoServer(f)
	f.Fuzz(func(t *testing.T, sent []byte) {
		conn, err := (&tls.Dialer{Config: &tls.Config{InsecureSkipVerify: true}}).DialContext(t.Context(), "tcp", s.Addr().String())
		if err != nil {
			t.Fatal(err)
		}
		defer conn.Close()
		_ = conn.SetDeadline(time.Now().Add(2 * maxGuestTime))
		_, _ = conn.Write(sent)
		_ = conn.(*tls.Conn).CloseWrite()
		if _, err := io.Copy(io.Discard, conn); os.IsTimeout(err) {
			t.Error("the connection stays open")
		}
	})
}
