package dnsproxy

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"io"
	"net"
	"net/netip"
	"sync"
	"time"

	"golang.org/x/net/dns/dnsmessage"
)

const (
	// maxPipelined is how many queries of one TCP connection are in progress at
	// once. The rest wait unread.
	maxPipelined = 32
	// idleTimeout closes a TCP connection that has no query (RFC 7766, section 6.2.3).
	idleTimeout = 10 * time.Second
	// errorPause keeps a failing socket, such as one out of descriptors, from spinning.
	errorPause = 100 * time.Millisecond
)

// parse counts a message that is not a query, and so deserves no reply.
func (p *Proxy) parse(raw []byte) (query, bool) {
	q, ok := parseQuery(raw)
	if !ok {
		p.count(dropMalformed)
	}
	return q, ok
}

// answer returns the reply to a query, or nil if none can be written.
func (p *Proxy) answer(network string, q query) []byte {
	if !q.isLookup() {
		p.count(dropMalformed)
		return q.emptyReply(dnsmessage.RCodeRefused, false)
	}
	reply, err := p.upstream.ask(p.ctx, network, q)
	if err != nil {
		p.count(dropUpstream)
		return q.emptyReply(dnsmessage.RCodeServerFailure, false)
	}
	return reply
}

func (p *Proxy) serveUDP(socket *net.UDPConn) {
	buf := make([]byte, maxDatagram)
	for {
		n, source, err := socket.ReadFromUDPAddrPort(buf)
		if errors.Is(err, net.ErrClosed) {
			return
		}
		if err != nil {
			time.Sleep(errorPause)
			continue
		}
		client, ok := p.admit(p.queries, source.Addr())
		if !ok {
			continue
		}
		raw := bytes.Clone(buf[:n])
		p.workers.Go(func() {
			defer p.queries.release(client)
			q, ok := p.parse(raw)
			if !ok {
				return
			}
			if reply := p.answer("udp", q); reply != nil {
				_, _ = socket.WriteToUDPAddrPort(reply, source) // The client asks again.
			}
		})
	}
}

func (p *Proxy) serveTCP(listener *net.TCPListener) {
	for {
		conn, err := listener.AcceptTCP()
		if errors.Is(err, net.ErrClosed) {
			return
		}
		if err != nil {
			time.Sleep(errorPause)
			continue
		}
		client, ok := p.admit(p.connections, conn.RemoteAddr().(*net.TCPAddr).AddrPort().Addr().Unmap())
		if !ok {
			_ = conn.Close()
			continue
		}
		p.workers.Go(func() {
			defer p.connections.release(client)
			p.converse(conn, client)
		})
	}
}

// converse answers a connection's queries concurrently, each as soon as it can
// (RFC 7766, section 6.2.1.1).
func (p *Proxy) converse(conn net.Conn, client netip.Addr) {
	defer conn.Close()
	defer context.AfterFunc(p.ctx, func() { _ = conn.Close() })()
	var pending sync.WaitGroup
	defer pending.Wait() // A client may close its half and still await the replies.
	places := make(chan struct{}, maxPipelined)
	send := func(reply []byte) {
		// A net.Conn does not interleave concurrent writes.
		if reply == nil || conn.SetDeadline(time.Now().Add(idleTimeout)) != nil || writeFramed(conn, reply) != nil {
			_ = conn.Close()
		}
	}
	for conn.SetReadDeadline(time.Now().Add(idleTimeout)) == nil {
		raw, err := readFramed(conn)
		if err != nil {
			return
		}
		q, ok := p.parse(raw)
		if !ok {
			return
		}
		places <- struct{}{}
		pending.Go(func() {
			defer func() { <-places }()
			if !p.queries.take(client) {
				// Over TCP, a client does not repeat a query that is dropped.
				p.count(dropBusy)
				send(q.emptyReply(dnsmessage.RCodeServerFailure, false))
				return
			}
			defer p.queries.release(client)
			send(p.answer("tcp", q))
		})
	}
}

// readFramed reads a message that follows its two-byte length (RFC 1035, section 4.2.2).
func readFramed(r io.Reader) ([]byte, error) {
	var size uint16
	if err := binary.Read(r, binary.BigEndian, &size); err != nil {
		return nil, err
	}
	message := make([]byte, size)
	_, err := io.ReadFull(r, message)
	return message, err
}

func writeFramed(w io.Writer, message []byte) error {
	_, err := w.Write(append(binary.BigEndian.AppendUint16(nil, uint16(len(message))), message...))
	return err
}
