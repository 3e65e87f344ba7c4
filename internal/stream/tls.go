package stream

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"net"
	"time"
)

// handshakeGap is the least time between two TLS handshakes. Even the last of
// maxGuests then has its turn in less than half of a client's dialTimeout.
const handshakeGap = 5 * time.Millisecond

func serverTLS() (*tls.Config, error) {
	certificate, err := selfSigned()
	return &tls.Config{
		Certificates: []tls.Certificate{certificate}, NextProtos: []string{"http/1.1"},
		// Otherwise a stranger could choose P-521, at many times the cost.
		CurvePreferences: []tls.CurveID{tls.X25519MLKEM768, tls.X25519, tls.CurveP256},
		// This runs after the hello is read and before any costly step, so a silent guest takes no turn.
		GetConfigForClient: func(hello *tls.ClientHelloInfo) (*tls.Config, error) {
			return nil, hello.Conn.(*guest).awaitHandshake()
		},
	}, err
}

func selfSigned() (tls.Certificate, error) {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		return tls.Certificate{}, err
	}
	template := &x509.Certificate{DNSNames: []string{"localhost"}, NotBefore: time.Now().AddDate(0, 0, -1), NotAfter: time.Now().AddDate(10, 0, 0)}
	template.Subject.CommonName = "localhost"
	der, err := x509.CreateCertificate(rand.Reader, template, template, key.Public(), key)
	return tls.Certificate{Certificate: [][]byte{der}, PrivateKey: key}, err
}

// A turn is a lock that is granted in the order of asking.
type turn chan struct{}

func newTurn() turn { return make(turn, 1) }

func (t turn) take(abandon <-chan struct{}) (taken bool) {
	select {
	case t <- struct{}{}:
		return true
	case <-abandon:
		return false
	}
}

func (t turn) release() { <-t }

// awaitHandshake paces TLS handshakes, and serves the sources round robin.
// A web server on loopback is exempt: its visitors cannot be told apart yet, so
// one could keep the others waiting, and it has done a handshake with each itself.
func (g *guest) awaitHandshake() error {
	from, next := g.source, g.list.nextHandshake
	if addrPort(g.RemoteAddr()).Addr().IsLoopback() {
		return nil
	}
	if !from.inLine.take(g.unlisted) {
		return net.ErrClosed
	}
	defer from.inLine.release()
	if !next.take(g.unlisted) {
		return net.ErrClosed
	}
	time.AfterFunc(handshakeGap, next.release)
	return nil
}
