package stream

import (
	"crypto/tls"
	"fmt"
	"net"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"
)

func TestStrangersHandshakesNeitherExceedTheRateNorKeepAClientWaiting(t *testing.T) {
	for _, sources := range []int{1, 10, maxGuests - 1} {
		synctest.Test(t, func(t *testing.T) {
			_, arrive := fakeGuests()
			start := time.Now()
			var strangers []*guest
			var handshakes atomic.Int64
			var waiting sync.WaitGroup
			for i := range maxGuests - 1 {
				g := arrive(fmt.Sprintf("2001:db8:%x::1", i%sources))
				strangers = append(strangers, g)
				waiting.Go(func() {
					for g.awaitHandshake() == nil { // as if it connected again at once
						handshakes.Add(1)
					}
				})
			}
			time.Sleep(time.Second)
			client, asked := arrive("192.0.2.1"), time.Now()
			err := client.awaitHandshake()
			if waited := time.Since(asked); err != nil || waited > time.Duration(sources+1)*handshakeGap || waited > dialTimeout/2 {
				t.Errorf("beside %d sources, a client waited %v (%v)", sources, waited, err)
			}
			if n, limit := handshakes.Load(), int64(time.Since(start)/handshakeGap); n != limit {
				t.Errorf("%d sources had %d handshakes, want %d", sources, n, limit)
			}
			for _, g := range append(strangers, client) {
				_ = g.Close()
			}
			waiting.Wait()
		})
	}
}

func TestAWebServersHandshakesDoNotWait(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		_, arrive := fakeGuests()
		start := time.Now()
		for _, from := range []string{"127.0.0.1", "::1", "127.0.0.1", "::1"} {
			if err := arrive(from).awaitHandshake(); err != nil || time.Since(start) > 0 {
				t.Errorf("%s waited %v (%v)", from, time.Since(start), err)
			}
		}
	})
}

// A remoteListener makes connections over loopback seem to come from elsewhere.
type remoteListener struct{ net.Listener }

type remoteConn struct{ net.Conn }

func (l remoteListener) Accept() (net.Conn, error) {
	conn, err := l.Listener.Accept()
	return remoteConn{conn}, err
}

func (c remoteConn) RemoteAddr() net.Addr {
	return &net.TCPAddr{IP: net.IPv4(192, 0, 2, 1), Port: int(addrPort(c.Conn.RemoteAddr()).Port())}
}

func handshake(t testing.TB, s *Server, curve tls.CurveID) error {
	dialer := tls.Dialer{Config: &tls.Config{InsecureSkipVerify: true, CurvePreferences: []tls.CurveID{curve}}}
	conn, err := dialer.DialContext(t.Context(), "tcp", s.Addr().String())
	if err == nil {
		_ = conn.Close()
	}
	return err
}

func TestTheServerPacesHandshakesAndRefusesCostlyCurves(t *testing.T) {
	s := echoServer(t, func(s *Server) { s.guests.Listener = remoteListener{s.guests.Listener} })
	const gaps = 40
	start := time.Now()
	for range gaps + 1 {
		if err := handshake(t, s, tls.CurveP256); err != nil {
			t.Fatal(err)
		}
	}
	if took := time.Since(start); took < gaps*handshakeGap { // A busy machine only takes longer.
		t.Errorf("%d handshakes took %v", gaps+1, took)
	}
	for _, curve := range []tls.CurveID{tls.CurveP384, tls.CurveP521} {
		if handshake(t, s, curve) == nil {
			t.Errorf("%v was accepted", curve)
		}
	}
}

// BenchmarkHandshake measures both ends together, with the costliest curve.
func BenchmarkHandshake(b *testing.B) {
	s := echoServer(b)
	for b.Loop() {
		if err := handshake(b, s, tls.X25519MLKEM768); err != nil {
			b.Fatal(err)
		}
	}
}
