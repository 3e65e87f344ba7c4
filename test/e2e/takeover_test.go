package e2e

import "testing"

func TestHostsLeftByEarlierReleasesAreTakenOverAndRestored(t *testing.T) {
	t.Parallel()
	crash := func(m *machine) { m.daemon.Kill() }
	for name, c := range map[string]struct {
		release release
		leave   func(*machine)
		// restarts says that the current code runs before `unblock` does.
		restarts bool
	}{
		"first, crashed":               {firstRelease, crash, true},
		"first, crashed and unblocked": {firstRelease, crash, false},
		"last, crashed":                {lastRelease, crash, true},
		"last, stopped":                {lastRelease, (*machine).stop, true},
		"last, crashed in a pause":     {lastRelease, func(m *machine) { m.attempt("pause"); crash(m) }, true},
		"last, crashed and unblocked":  {lastRelease, crash, false},
	} {
		t.Run(name, func(t *testing.T) {
			w := newWorld(t)
			w.addWitness()
			_, upstream := w.addResolvers()
			upstream.Set("example.test", server4)
			w.addSpareLink(true, true)
			must(t, w.laptop.Sysctl("net/ipv4/conf/all/rp_filter", "1"))
			found := map[*machine][]string{w.laptop: nil, w.relay: nil}
			for m := range found {
				m.runs(c.release)
			}
			w.configure()
			w.laptop.set("kill_switch", "true")
			for m := range found {
				found[m] = m.state()
			}
			w.connect()
			for m := range found {
				c.leave(m)
				m.binary = binary
			}
			w.laptop.isRefusedBy(witness4, witness6)

			if c.restarts {
				w.laptop.start()
				w.laptop.cannotReach(witness4)
				w.relay.start()
				w.laptop.isSeenAs(witness4, relay4)
				w.laptop.resolves("example.test")
				w.laptop.doctorFinds(false)
				w.relay.stop()
				w.laptop.stop()
				w.laptop.isRefusedBy(witness4, witness6)
			} else {
				w.relay.sprouttunnel("unblock")
			}
			w.laptop.sprouttunnel("unblock")
			for m, before := range found {
				m.isAsFound(before)
			}
			w.laptop.isSeenAs(witness4, laptop4)
		})
	}
}
