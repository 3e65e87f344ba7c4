package doctor

import (
	"context"
	"fmt"
	"net/netip"
	"sync"
	"time"

	"sprouttunnel/config"
	"sprouttunnel/internal/hostnet"
	"sprouttunnel/internal/session"
	"sprouttunnel/internal/stream"
)

// tryTCP is for a relay that cannot be found or heard over UDP. It returns udp if TCP does no better.
func (e *exam) tryTCP(ctx context.Context, udp []finding) []finding {
	if len(e.config.Client.TCPEndpoints) == 0 {
		return e.blamePortal(ctx, udp)
	}
	if err := handshakeOverTCP(ctx, e.config); err != nil {
		return e.blamePortal(ctx, append(udp, finding{fault, fmt.Sprint("TCP fails too: ", err),
			"check `tcp_port` on the relay, its provider's firewall, and whether this network needs a `proxy`"}))
	}
	e.relayAnswers = true
	return []finding{{warning, "the relay answers over TCP but not over UDP, so loss delays calls more",
		"nothing, if this network blocks UDP; otherwise open the relay's UDP port"}}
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
		Routes: stream.Routes(c, hostnet.LinkOptions{Max: session.MaxPaths, Exclude: c.Client.ExcludeInterfaces}), Idle: handshakeTimeout,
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
