package testbed

import (
	"bytes"
	"context"
	"fmt"
	"math/rand/v2"
	"net"
	"net/netip"
	"sync"
	"sync/atomic"

	"golang.org/x/sys/unix"
)

// patternLength is prime, so a piece of the stream that is lost, repeated or
// moved does not match by chance.
const patternLength = 131071

// pattern holds the repeating content of a transfer twice, so that any read can
// be compared with one slice of it.
var pattern = sync.OnceValue(func() []byte {
	once := make([]byte, patternLength)
	_, _ = rand.NewChaCha8([32]byte{}).Read(once) // It cannot fail.
	return bytes.Repeat(once, 2)
})

// A Transfer is an endless kernel TCP stream whose every byte is checked.
type Transfer struct {
	sender, receiver *net.TCPConn
	gauge            *Gauge
	received         atomic.Int64
	failure          atomic.Pointer[error]
	running          sync.WaitGroup
}

// StartTransfer connects and sends until Stop. The context bounds only the
// connecting. The congestion control is a kernel's name, such as "cubic".
func StartTransfer(ctx context.Context, r Route, d Direction, congestionControl string) (*Transfer, error) {
	return startTransfer(ctx, r, d, congestionControl, nil)
}

func startTransfer(ctx context.Context, r Route, d Direction, congestionControl string, gauge *Gauge) (*Transfer, error) {
	listener, err := r.Server.listenTCP(netip.AddrPortFrom(r.Address, 0), congestionControl)
	if err != nil {
		return nil, err
	}
	defer func() { _ = listener.Close() }()
	defer context.AfterFunc(ctx, func() { _ = listener.Close() })()
	dialer := net.Dialer{Control: useCongestionControl(congestionControl)}
	conn, err := r.Client.dial(ctx, dialer, "tcp", listener.Addr().String())
	if err != nil {
		return nil, err
	}
	t := &Transfer{gauge: gauge}
	t.receiver, _ = conn.(*net.TCPConn)
	if t.sender, err = listener.AcceptTCP(); err != nil {
		_ = conn.Close()
		return nil, err
	}
	if d == Up {
		t.sender, t.receiver = t.receiver, t.sender
	}
	for _, half := range []func() error{t.send, t.receive} {
		t.running.Go(func() {
			err := half()
			t.failure.CompareAndSwap(nil, &err)
		})
	}
	return t, nil
}

func (t *Transfer) send() error {
	for {
		if _, err := t.sender.Write(pattern()[:patternLength]); err != nil {
			return err
		}
	}
}

func (t *Transfer) receive() error {
	buf := make([]byte, patternLength)
	for {
		n, err := t.receiver.Read(buf)
		if err != nil {
			return err
		}
		offset := t.received.Load()
		if !bytes.HasPrefix(pattern()[offset%patternLength:], buf[:n]) {
			return fmt.Errorf("the transfer was altered after byte %d", offset)
		}
		t.received.Add(int64(n))
		t.gauge.Count(n)
	}
}

// Bytes is how much has arrived intact.
func (t *Transfer) Bytes() int64 { return t.received.Load() }

// Err says why the transfer broke, or is nil while it runs.
func (t *Transfer) Err() error {
	if err := t.failure.Load(); err != nil {
		return *err
	}
	return nil
}

// SenderInfo is the kernel's view of the sending socket.
func (t *Transfer) SenderInfo() (*unix.TCPInfo, error) {
	raw, err := t.sender.SyscallConn()
	if err != nil {
		return nil, err
	}
	var info *unix.TCPInfo
	var refused error
	if err := raw.Control(func(fd uintptr) {
		info, refused = unix.GetsockoptTCPInfo(int(fd), unix.IPPROTO_TCP, unix.TCP_INFO)
	}); err != nil {
		return nil, err
	}
	return info, refused
}

// Stop ends the transfer at once.
func (t *Transfer) Stop() {
	var stopped error
	t.failure.CompareAndSwap(nil, &stopped)
	for _, conn := range []*net.TCPConn{t.sender, t.receiver} {
		// A lingering socket would go on sending, and keep its host alive.
		_ = conn.SetLinger(0)
		_ = conn.Close()
	}
	t.running.Wait()
}
