package e2e

import (
	"slices"
	"testing"
)

func TestHostsAreLeftAsFound(t *testing.T) {
	t.Parallel()
	for name, crashes := range map[string]int{"after SIGTERM": 0, "after two crashes and a restart": 2} {
		t.Run(name, func(t *testing.T) {
			w := newWorld(t)
			w.configure()
			w.laptop.write("/etc/resolv.conf", "# the hotspot's\nnameserver 192.168.43.1\nsearch example\n")
			ends := []*machine{w.laptop, w.relay}
			found := [][]string{w.laptop.state(), w.relay.state()}

			for range crashes {
				w.connect()
				w.laptop.daemon.Kill()
				w.relay.daemon.Kill()
			}
			w.connect()
			w.laptop.reaches(server6)
			for i, m := range ends {
				if slices.Equal(m.state(), found[i]) {
					t.Errorf("the state of %s does not show a running tunnel", m.Name)
				}
				m.stop()
				m.isAsFound(found[i])
			}
		})
	}
}

func TestBadFileChangesNothing(t *testing.T) {
	w := newWorld(t)
	w.configure()
	w.laptop.set("routes", `["198.51.100.0/33"]`)
	found := w.laptop.state()
	w.laptop.launch()
	w.laptop.logs("routes")
	if w.laptop.daemon.Wait(within(t, waitTimeout)) == nil {
		t.Error("the daemon reported success")
	}
	w.laptop.isAsFound(found)
}

func TestSecondDaemonLeavesTheFirstAlone(t *testing.T) {
	w := connectedWorld(t)
	for _, m := range []*machine{w.laptop, w.relay} {
		running := m.state()
		ctx := within(t, waitTimeout)
		if _, err := m.Run(ctx, binary, "run"); err == nil || ctx.Err() != nil {
			t.Errorf("a second daemon on %s was not refused: %v", m.Name, err)
		}
		m.isAsFound(running)
		m.status()
	}
	w.laptop.reaches(server4, server6)
}

func TestCrashesLeaveNothingAfterTheNextRun(t *testing.T) {
	w := newWorld(t)
	must(t, w.relay.Sysctl("net/ipv4/conf/eth0/forwarding", "1"))
	must(t, w.relay.Sysctl("net/ipv4/conf/all/accept_redirects", "0"))
	w.configure()
	before := map[*machine][]string{w.laptop: w.laptop.state(), w.relay: w.relay.state()}
	w.connect()
	for m := range before {
		m.daemon.Kill()
	}
	w.connect()
	for m, state := range before {
		m.stop()
		m.isAsFound(state)
	}

	w.connect()
	for m, state := range before {
		saysAll(t, m.sprouttunnel("unblock"), "Nothing to undo") // It leaves a running daemon alone.
		m.daemon.Kill()
		saysAll(t, m.sprouttunnel("unblock"), "Restored")
		m.isAsFound(state)
	}
}
