package doctor

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"time"

	"sprouttunnel/config"
	"sprouttunnel/internal/congestion"
	"sprouttunnel/internal/hostnet"
	"sprouttunnel/internal/locate"
	"sprouttunnel/internal/session"
	"sprouttunnel/internal/status"
)

const (
	// handshakeTimeout leaves room for several tries on a slow, lossy link.
	handshakeTimeout = 4 * time.Second
	// listenTime is enough for a busy tunnel to receive some feedback.
	listenTime = 200 * time.Millisecond
)

var errSilent = errors.New("no answer")

func (e *exam) checkRelay(ctx context.Context) []finding {
	// An idle daemon takes a while to notice that the relay has gone, so its
	// word counts only while packets are arriving.
	peer, running := e.relayPeer()
	if running && peer.State == status.StateConnected && e.stillHears(ctx, peer) {
		e.relayAnswers = true
		return ok("connected to %s", peer.Endpoint)
	}
	endpoints, err := locate.Relay(ctx, e.config)
	if err != nil {
		return e.tryTCP(ctx, fail(err.Error(), "check that this host is online and that the name has an A or AAAA record"))
	}
	answered, err := handshake(ctx, e.config, endpoints)
	switch {
	case errors.Is(err, errSilent):
		return e.tryTCP(ctx, fail(fmt.Sprintf("no answer from %v", endpoints),
			"run `sprouttunnel doctor` on the relay, open its UDP port at the provider, and compare keys with `sprouttunnel peer list` there: a relay ignores unknown ones"))
	case errors.As(err, new(*net.OpError)):
		return e.tryTCP(ctx, fail(err.Error(), "connect this host to a network that can reach the relay"))
	case err != nil:
		return fail("the relay answers but will not connect: "+err.Error(), "make "+e.config.Path+" agree with the relay's file, or get a new one with `sprouttunnel peer add`")
	}
	e.relayAnswers = true
	if running && peer.State != status.StateConnected && peer.Refusal != "" {
		return fail(peer.Refusal, "after mending that, run systemctl restart sprouttunnel")
	}
	if running && peer.State != status.StateConnected {
		return []finding{{warning, fmt.Sprintf("%s answers, but the daemon is not connected yet", answered), "if that lasts, its settings may be older than the file: systemctl restart sprouttunnel"}}
	}
	if running {
		return ok("connected to %s", peer.Endpoint)
	}
	return ok("%s answers a handshake", answered)
}

// checkPeers reports the keys that a relay sees on two machines.
func (e *exam) checkPeers(context.Context) (list []finding) {
	if e.daemon == nil {
		return nil
	}
	for _, p := range e.daemon.Peers {
		if p.Refusal != "" {
			list = append(list, finding{warning, "two machines use the key of " + p.Name + ", and only the one at " + p.Endpoint + " is served",
				"give the other its own file, from `sprouttunnel peer add NAME`"})
		}
	}
	return list
}

func (e *exam) relayPeer() (peer status.Peer, running bool) {
	if e.daemon == nil || len(e.daemon.Peers) != 1 {
		return status.Peer{}, false
	}
	return e.daemon.Peers[0], true
}

// stillHears reports whether the daemon has received more since it gave before.
func (e *exam) stillHears(ctx context.Context, before status.Peer) bool {
	time.Sleep(listenTime)
	now, err := status.Fetch(ctx, status.SocketPath(e.config.Interface))
	return err == nil && len(now.Peers) == 1 && now.Peers[0].Receive.Packets > before.Receive.Packets
}

func newSession(c *config.Config, endpoints []netip.AddrPort) (*session.Client, error) {
	return session.NewClient(session.ClientConfig{
		PrivateKey: c.PrivateKey, RelayKey: c.Client.RelayKey, PresharedKey: c.Client.PresharedKey, Endpoints: endpoints,
		Settings: congestion.Settings{Controller: c.Client.Controller, Profile: c.Client.Profile},
	}, 0)
}

// handshake returns the endpoint that answers. It never confirms the handshake,
// so the relay changes no key or address of a tunnel that is running.
func handshake(ctx context.Context, c *config.Config, endpoints []netip.AddrPort) (netip.AddrPort, error) {
	packets, err := (&net.ListenConfig{Control: hostnet.MarkSocket}).ListenPacket(ctx, "udp", ":0")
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
