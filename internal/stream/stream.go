// Package stream carries sealed datagrams over TCP, one in each binary message of
// a WebSocket over TLS, for networks that let nothing but HTTPS through.
//
// TLS is only there to pass firewalls and proxies: nobody checks the certificate,
// and the datagrams protect themselves. Sending never blocks, and like UDP may lose
// a datagram. A Client and a Server are safe for concurrent use.
package stream

import (
	"context"
	"errors"
	"io"
	"time"

	"github.com/coder/websocket"

	"sprouttunnel/internal/session"
)

const (
	// urlPath is what a client asks for, so that a web server can tell it from its own visitors.
	urlPath = "/sprouttunnel"
	// sendBacklog holds two of a packet loop's bursts. The session's window, not
	// this, is what keeps the backlog in the fair queue.
	sendBacklog = 512
	// unsentBytes is the most that the kernel takes beyond what TCP may send.
	unsentBytes = 16 << 10
	// ackTimeout ends a connection whose data goes unacknowledged. A new one is
	// quicker than TCP's backoff after so long.
	ackTimeout = 10 * time.Second
)

// A Receiver takes a datagram, and owns it afterwards. It may block, which slows the sender.
type Receiver func(ctx context.Context, datagram []byte, from session.AddrPair)

// An outbox holds datagrams for one connection's writer.
type outbox chan []byte

func (o outbox) put(datagram []byte) (taken bool) {
	select {
	case o <- append([]byte(nil), datagram...):
		return true
	default:
		return false
	}
}

var errIdle = errors.New("the connection is idle")

// carry moves datagrams until ctx ends, the connection fails, or nothing has been
// sent for idle. Then it closes the connection.
func carry(ctx context.Context, ws *websocket.Conn, out outbox, idle time.Duration, receive func(context.Context, []byte)) error {
	ctx, cancel := context.WithCancelCause(ctx)
	context.AfterFunc(ctx, func() { _ = ws.CloseNow() })
	unused := time.AfterFunc(idle, func() { cancel(errIdle) })
	defer unused.Stop()
	written := make(chan struct{})
	go func() {
		defer close(written)
		for ctx.Err() == nil {
			select {
			case <-ctx.Done():
			case datagram := <-out:
				unused.Reset(idle)
				// Closing interrupts it, at no cost for each datagram.
				if err := ws.Write(context.WithoutCancel(ctx), websocket.MessageBinary, datagram); err != nil {
					cancel(err)
				}
			}
		}
	}()
	cancel(readAll(ctx, ws, receive))
	<-written
	return context.Cause(ctx)
}

func readAll(ctx context.Context, ws *websocket.Conn, receive func(context.Context, []byte)) error {
	ws.SetReadLimit(session.MaxDatagram)
	buf, unending := make([]byte, session.MaxDatagram+1), context.WithoutCancel(ctx)
	for {
		kind, message, err := ws.Reader(unending)
		if err != nil {
			return err
		}
		n := 0
		for err == nil && n < len(buf) {
			var more int
			more, err = message.Read(buf[n:])
			n += more
		}
		if err != io.EOF || kind != websocket.MessageBinary || n > session.MaxDatagram { //nolint:errorlint // A wrapped EOF is a message cut short.
			return errors.Join(errors.New("a message is not a datagram"), err)
		}
		receive(ctx, append([]byte(nil), buf[:n]...))
	}
}
