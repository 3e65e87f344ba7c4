package testbed

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"
)

// A Shape is the pace of a Stream: Packets datagrams of Size bytes each Interval.
type Shape struct {
	Size, Packets int
	Interval      time.Duration
	// Lockstep skips a turn while a datagram is on its way, so the first loss ends the stream.
	Lockstep bool
}

// Voice is one direction of a call: 20 ms of G.711 behind an RTP header.
var Voice = Shape{Size: 172, Packets: 1, Interval: 20 * time.Millisecond}

// FloodOf is a steady stream of large datagrams at about the given Mbit/s.
func FloodOf(mbps float64) Shape {
	const size = 1200
	each := time.Duration(size * 8 / mbps * float64(time.Microsecond))
	packets := int(time.Millisecond/each) + 1
	return Shape{Size: size, Packets: packets, Interval: each * time.Duration(packets)}
}

const (
	// stampSize is the sending time that opens each datagram.
	stampSize = 8
	// greetInterval is how often the client asks for a stream, which also opens any NAT on the way.
	greetInterval = 50 * time.Millisecond
	// receiveBuffer holds a flood while this process is off the processor.
	receiveBuffer = 4 << 20
)

// A Stream sends UDP one way at the pace of its Shape.
type Stream struct {
	sender, receiver *net.UDPConn
	start            time.Time
	gauge            *Gauge
	stop             chan struct{}
	stopping         sync.Once
	running          sync.WaitGroup

	sent, received atomic.Int64
}

// StartStream sends until Stop. The context bounds only the connecting.
func StartStream(ctx context.Context, r Route, d Direction, shape Shape) (*Stream, error) {
	return startStream(ctx, r, d, shape, nil)
}

func startStream(ctx context.Context, r Route, d Direction, shape Shape, gauge *Gauge) (*Stream, error) {
	server, err := r.Server.ListenUDP(netip.AddrPortFrom(r.Address, 0))
	if err != nil {
		return nil, err
	}
	client, err := r.Client.ListenUDP(netip.AddrPort{})
	if err != nil {
		return nil, errors.Join(err, server.Close())
	}
	s := &Stream{sender: client, receiver: server, start: time.Now(), gauge: gauge, stop: make(chan struct{})}
	destination := netip.MustParseAddrPort(server.LocalAddr().String())
	if d == Down {
		s.sender, s.receiver = server, client
		if destination, err = greet(ctx, client, server, destination); err != nil {
			s.Stop()
			return nil, fmt.Errorf("%s cannot reach %s: %w", r.Client.Name, r.Address, err)
		}
	}
	enlargeReceiveBuffer(s.receiver)
	s.running.Go(func() { s.send(destination, shape) })
	s.running.Go(s.receive)
	return s, nil
}

// greet returns the client's address as the server sees it.
func greet(ctx context.Context, client, server *net.UDPConn, to netip.AddrPort) (netip.AddrPort, error) {
	for ctx.Err() == nil {
		_, _ = client.WriteToUDPAddrPort(nil, to) // There may be no route yet.
		if err := server.SetReadDeadline(time.Now().Add(greetInterval)); err != nil {
			return netip.AddrPort{}, err
		}
		if _, from, err := server.ReadFromUDPAddrPort(make([]byte, 1)); err == nil {
			return from, nil
		}
	}
	return netip.AddrPort{}, context.Cause(ctx)
}

// enlargeReceiveBuffer passes the machine's limit where we are its real root.
func enlargeReceiveBuffer(conn *net.UDPConn) {
	_ = conn.SetReadBuffer(receiveBuffer)
	if raw, err := conn.SyscallConn(); err == nil {
		_ = raw.Control(func(fd uintptr) {
			_ = unix.SetsockoptInt(int(fd), unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, receiveBuffer)
		})
	}
}

func (s *Stream) send(to netip.AddrPort, shape Shape) {
	packet := make([]byte, max(shape.Size, stampSize))
	ticker := time.NewTicker(shape.Interval)
	defer ticker.Stop()
	for {
		for range shape.Packets {
			if shape.Lockstep && s.Received() < s.Sent() {
				break
			}
			now := time.Now()
			binary.BigEndian.PutUint64(packet, uint64(now.Sub(s.start)))
			s.sent.Add(1)
			s.gauge.Sent(now)
			_, _ = s.sender.WriteToUDPAddrPort(packet, to) // A refused packet counts as lost.
		}
		select {
		case <-ticker.C:
		case <-s.stop:
			return
		}
	}
}

func (s *Stream) receive() {
	buf := make([]byte, 1<<16)
	for {
		n, err := s.receiver.Read(buf)
		if err != nil {
			return
		}
		if n < stampSize {
			continue
		}
		now := time.Now()
		s.gauge.Arrived(s.start.Add(time.Duration(binary.BigEndian.Uint64(buf))), now, n)
		s.received.Add(1)
	}
}

// Sent is how many datagrams have left.
func (s *Stream) Sent() int64 { return s.sent.Load() }

// Received is how many datagrams have arrived.
func (s *Stream) Received() int64 { return s.received.Load() }

// StopSending lets the datagrams in flight arrive and sends no more.
func (s *Stream) StopSending() { s.stopping.Do(func() { close(s.stop) }) }

// Stop ends the stream.
func (s *Stream) Stop() {
	s.StopSending()
	_ = s.sender.Close()
	_ = s.receiver.Close()
	s.running.Wait()
}
