package tunnel

import (
	"cmp"
	"net/netip"
	"slices"
	"strconv"

	"go.uber.org/zap"

	"sprouttunnel/config"
	"sprouttunnel/internal/history"
	"sprouttunnel/internal/netmon"
	"sprouttunnel/internal/speedtest"
	"sprouttunnel/internal/status"
)

// shownConversations is how many a snapshot lists.
const shownConversations = 8

// openHistory must come before the loops run.
func (t *Tunnel) openHistory(c *config.Config, log *zap.Logger) {
	snapshot := func() status.Snapshot { return withoutDeadEnds(t.snapshot()) }
	if r, ok := t.role.(*relay); ok {
		snapshot = func() status.Snapshot { return r.usage(c.Interface) }
	}
	t.history = history.NewRecorder(history.Path(c.Interface), !c.DisableHistory, snapshot, log)
	t.loopGroup.onActivity = t.history.Wake
}

// PrepareExit saves the history, for a process that is about to exit without ending Run.
func (t *Tunnel) PrepareExit() { t.history.Finish() }

// withoutDeadEnds drops a client's paths if the host has a route for none. The session
// keeps one even then, and the history would blame its silence on the link or the relay.
func withoutDeadEnds(s status.Snapshot) status.Snapshot {
	if relay := &s.Peers[0]; !slices.ContainsFunc(relay.Paths, func(p status.Path) bool {
		endpoint, err := netip.ParseAddrPort(p.Endpoint)
		return err == nil && netmon.HasRoute(endpoint.Addr())
	}) {
		relay.Paths = nil
	}
	return s
}

// usage is the part of a snapshot that a relay's history needs. The whole would cost far more for each client.
func (r *relay) usage(device string) status.Snapshot {
	peers := r.peerTable.Load().peers
	s := status.Snapshot{Role: status.RoleRelay, Interface: device, Peers: make([]status.Peer, 0, len(peers))}
	for _, p := range peers {
		p.mu.Lock()
		c, stats := p.config, p.session.Stats(clockNow())
		p.mu.Unlock()
		s.Peers = append(s.Peers, status.Peer{
			Name: c.Name, PublicKey: c.PublicKey.String(), State: peerStates[stats.State],
			Send: direction(stats.Transport.Send, stats.SentBytes), Receive: direction(stats.Transport.Receive, stats.ReceivedBytes),
		})
	}
	return s
}

func (cl *client) conversations() (list []status.Conversation) {
	cl.relay.mu.Lock()
	busiest := cl.flows.Busiest(clockNow(), shownConversations)
	cl.relay.mu.Unlock()
	for _, c := range busiest {
		if speedtest.IsOwnFlow(cl.settings.Load(), c.Remote) {
			c.CallAge = 0 // It is not among the user's calls.
		}
		list = append(list, status.Conversation{
			Protocol: cmp.Or(protocolNames[c.Protocol], strconv.Itoa(int(c.Protocol))), Local: c.Local.String(), Remote: c.Remote.String(),
			SendBitsPerSecond: 8 * float64(c.SendRate), ReceiveBitsPerSecond: 8 * float64(c.ReceiveRate),
			SentBytes: c.SentBytes, ReceivedBytes: c.ReceivedBytes, CallSeconds: c.CallAge.Seconds(),
		})
	}
	return list
}
