package doctor

import (
	"context"
	"errors"
	"net"
	"net/netip"
	"sync"
	"time"

	"sprouttunnel/config"
	"sprouttunnel/internal/congestion"
	"sprouttunnel/internal/netmon"
	"sprouttunnel/internal/outside"
	"sprouttunnel/internal/session"
	"sprouttunnel/internal/stream"
)

// handshakeTimeout leaves room for several tries on a slow, lossy link.
const handshakeTimeout = 4 * time.Second

var errSilent = errors.New("no answer")

func newSession(c *config.Config, endpoints []netip.AddrPort) (*session.Client, error) {
	return session.NewClient(session.ClientConfig{
		PrivateKey: c.PrivateKey, RelayKey: c.Client.RelayKey, PresharedKey: c.Client.PresharedKey, Endpoints: endpoints,
		Settings: congestion.Settings{Controller: c.Client.Controller, Profile: c.Client.Profile},
	}, 0)
}

// handshake returns the endpoint that answers. It never confirms the handshake,
// so the relay changes no key or address of a tunnel that is running.
func handshake(ctx context.Context, c *config.Config, link netmon.Link, endpoints []netip.AddrPort) (netip.AddrPort, error) {
	packets, err := (&net.ListenConfig{Control: outside.Control(link)}).ListenPacket(ctx, "udp", ":0")
	if err != nil {
		return netip.AddrPort{}, err
	}
	socket := packets.(*net.UDPConn)
	defer socket.Close()
	s, err := newSession(c, endpoints)
	if err != nil {
		return netip.AddrPort{}, err
	}
	defer s.Close()

	buf := make([]byte, session.MaxDatagram)
	var sendErr error
	sent := false
	for start := time.Now(); time.Since(start) < handshakeTimeout && ctx.Err() == nil; {
		for n, path := s.Poll(time.Since(start), buf); n > 0; n, path = s.Poll(time.Since(start), buf) {
			_, sendErr = socket.WriteToUDPAddrPort(buf[:n], path.Remote)
			sent = sent || sendErr == nil
		}
		if err := socket.SetReadDeadline(start.Add(min(s.Deadline(), handshakeTimeout))); err != nil {
			return netip.AddrPort{}, err
		}
		n, from, err := socket.ReadFromUDPAddrPort(buf)
		if err != nil {
			continue
		}
		from = netip.AddrPortFrom(from.Addr().Unmap(), from.Port())
		s.Receive(time.Since(start), buf[:n], session.AddrPair{Remote: from}, func([]byte) {})
		if stats := s.Stats(time.Since(start)); stats.State == session.Connected || stats.Refused != nil {
			return from, stats.Refused
		}
	}
	if !sent && sendErr != nil {
		return netip.AddrPort{}, sendErr
	}
	return netip.AddrPort{}, errSilent
}

// handshakeOverTCP, like handshake, never confirms.
func handshakeOverTCP(ctx context.Context, c *config.Config) error {
	s, err := newSession(c, []netip.AddrPort{session.StreamEndpoint})
	if err != nil {
		return err
	}
	defer s.Close()
	var running sync.WaitGroup
	defer running.Wait()
	ctx, cancel := context.WithTimeout(ctx, 2*handshakeTimeout)
	defer cancel()
	answers, failures := make(chan []byte), make(chan error, 1)
	client := stream.NewClient(stream.ClientOptions{
		Routes: stream.Routes(c), Idle: handshakeTimeout,
		Failed: func(err error) { failures <- err }, // One datagram makes one round.
		Receive: func(ctx context.Context, datagram []byte, _ session.AddrPair) {
			select {
			case answers <- datagram:
			case <-ctx.Done():
			}
		},
	})
	running.Go(func() { client.Run(ctx) })
	start, buf := time.Now(), make([]byte, session.MaxDatagram)
	n, to := s.Poll(0, buf)
	client.Send(buf[:n])
	for {
		select {
		case <-ctx.Done():
			return errSilent
		case err := <-failures:
			return err
		case datagram := <-answers:
			if s.Receive(time.Since(start), datagram, to.AddrPair, func([]byte) {}) {
				return s.Stats(time.Since(start)).Refused
			}
		}
	}
}
