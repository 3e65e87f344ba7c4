package doctor

import (
	"context"
	"errors"
	"fmt"
	"net"
	"syscall"

	"sprouttunnel/internal/api"
	"sprouttunnel/internal/hostnet"
	"sprouttunnel/internal/status"
)

func (e *exam) clientRuns() bool { return e.daemon != nil && e.daemon.Role == string(e.config.Role) }

func (e *exam) stopped() bool { return errors.Is(e.daemonErr, api.ErrNotRunning) }

func (e *exam) paused() bool { return e.daemon != nil && e.daemon.PausedSeconds > 0 }

func (e *exam) direct() bool { return e.daemon != nil && e.daemon.Direct }

// checkRelayDown says what happens while the relay is down, unless a kill switch has settled that.
func (e *exam) checkRelayDown(context.Context) []finding {
	switch c := e.config.Client; {
	case e.direct():
		return warn(status.DirectNotice, "start the relay, or follow the findings below")
	case c.KillSwitch:
		return nil
	case c.DirectWhenDown:
		return ok("traffic would go out directly, unprotected")
	}
	return ok(`traffic would wait for it; on_relay_down = "direct" would send it out directly, unprotected`)
}

func (e *exam) relayPeer() (peer status.Peer, running bool) {
	if e.daemon == nil || len(e.daemon.Peers) != 1 {
		return status.Peer{}, false
	}
	return e.daemon.Peers[0], true
}

func (e *exam) checkDaemon(ctx context.Context) []finding {
	if e.daemon != nil {
		if e.daemon.Role != string(e.config.Role) {
			return fail(fmt.Sprintf("%s belongs to a running %s", e.config.Interface, e.daemon.Role), "name that daemon's file with --config, or restart it with this one")
		}
		found := ok("running on %s", e.daemon.Interface)
		for _, f := range e.daemon.Degraded {
			l := fault
			if f.Minor {
				l = warning
			}
			found = append(found, finding{l, "degraded: " + f.Step + ": " + f.Error, "remove that cause; if this line stays, systemctl restart sprouttunnel"})
		}
		return found
	}
	if !e.stopped() {
		return fail(e.daemonErr.Error(), "systemctl restart sprouttunnel")
	}
	const start = "systemctl start sprouttunnel"
	left, err := hostnet.FindFootprint()
	switch {
	case err != nil:
		return fail(err.Error(), "modprobe nf_tables")
	case e.config.Client != nil && left.KillSwitch:
		return fail("not running, and the kill switch blocks this host's traffic", start+", or lift it with `sprouttunnel unblock`")
	case e.config.Client != nil && left.Client, e.config.Relay != nil && left.Relay:
		return fail("not running, and a crash left its settings on the host", start+", or undo them with `sprouttunnel unblock`")
	}
	if relay := e.config.Relay; relay != nil {
		conn, err := new(net.ListenConfig).ListenPacket(ctx, "udp", fmt.Sprint(":", relay.ListenPort))
		if errors.Is(err, syscall.EADDRINUSE) {
			return fail(fmt.Sprintf("not running, and another program has UDP port %d", relay.ListenPort),
				fmt.Sprintf("find it with `ss -ulpn sport = %d` and stop it, or choose another port", relay.ListenPort))
		}
		if err == nil {
			_ = conn.Close()
		}
	}
	return warn("not running", start)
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
