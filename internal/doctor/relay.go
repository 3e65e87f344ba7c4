package doctor

import (
	"context"
	"errors"
	"fmt"
	"net"
	"syscall"
	"time"

	"sprouttunnel/internal/api"
	"sprouttunnel/internal/locate"
	"sprouttunnel/internal/status"
)

// listenTime is enough for a busy tunnel to receive some feedback.
const listenTime = 200 * time.Millisecond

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
	best := e.try(ctx, e.linksTo(endpoints))
	answered, err := best.answered, best.err
	switch {
	case errors.Is(err, errNoLink) && len(e.cappedLinks) > 0:
		return fail(e.cappedLinks[0]+" has reached its data cap, and no other link leads to the relay", "see the data plan line above")
	case errors.Is(err, errNoLink):
		return e.tryTCP(ctx, fail(err.Error(), "connect another, or change exclude_interfaces in "+e.config.Path))
	case errors.Is(err, syscall.EPERM), errors.Is(err, errSilent) && e.ownFirewallDrops:
		return e.tryTCP(ctx, fail("this host's own firewall may keep it from the relay: "+err.Error(), "see the firewalls line above"))
	case errors.Is(err, errSilent):
		return e.tryTCP(ctx, fail(fmt.Sprintf("no answer from %v on any link, so the fault is in the network or at the relay", endpoints),
			"if this network works otherwise, run `sprouttunnel doctor` on the relay, open its UDP port at the provider, and compare keys with `sprouttunnel peer list` there: a relay ignores unknown ones"))
	case errors.As(err, new(*net.OpError)):
		return e.tryTCP(ctx, fail(err.Error(), "connect this host to a network that can reach the relay"))
	case err != nil:
		return fail("the relay answers but will not connect: "+err.Error(), "make "+e.config.Path+" agree with the relay's file, or get a new one with `sprouttunnel peer add`")
	}
	e.relayAnswers = true
	switch {
	case !running:
		return ok("%s answers a handshake", answered)
	case peer.State == status.StateConnected:
		return ok("connected to %s", peer.Endpoint)
	case peer.Refusal != "":
		return fail(peer.Refusal, "after mending that, run systemctl restart sprouttunnel")
	}
	return warn(fmt.Sprintf("%s answers, but the daemon is not connected yet", answered), "if that lasts, its settings may be older than the file: systemctl restart sprouttunnel")
}

// stillHears reports whether the daemon has received more since it gave before.
func (e *exam) stillHears(ctx context.Context, before status.Peer) bool {
	time.Sleep(listenTime)
	now, err := api.ForInterface(e.config.Interface).Status(ctx)
	return err == nil && len(now.Peers) == 1 && now.Peers[0].Receive.Packets > before.Receive.Packets
}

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
	return warn("the relay answers over TCP but not over UDP, so loss delays calls more",
		"nothing, if this network blocks UDP; otherwise open the relay's UDP port")
}
