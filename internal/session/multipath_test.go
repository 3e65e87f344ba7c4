package session

import (
	"math/rand/v2"
	"net/netip"
	"slices"
	"testing"
	"time"

	"sprouttunnel/internal/secure"
	"sprouttunnel/internal/session/links"
)

// setLinks gives the client those paths, the most preferred first.
func (w *world) setLinks(ids ...PathID) {
	var paths []PathConfig
	for _, id := range ids {
		if id > 0 && !w.spares[id-1].IsValid() {
			w.spares[id-1] = netip.AddrPortFrom(netip.AddrFrom4([4]byte{100, 64, byte(id), 2}), 42000)
		}
		paths = append(paths, PathConfig{ID: id, Endpoints: w.config.Endpoints})
	}
	w.client.SetPaths(w.now, paths...)
}

// twoLinks returns a world in which a call has run for two seconds over paths 0 and 1.
func twoLinks(t failer, mode Mode, prepare ...func(*world)) *world {
	t.Helper()
	w := newWorld(t, func(w *world) { w.config.Multipath = mode })
	for _, f := range prepare {
		f(w)
	}
	w.setLinks(0, 1)
	w.call(2 * time.Second)
	w.up.worstGap, w.down.worstGap = 0, 0
	return w
}

func oneAtATime(w *world) { w.relay().acceptor.features = 0 }

// cut loses everything on those paths.
func cut(ids ...PathID) func(*flight) bool {
	return func(f *flight) bool { return !slices.Contains(ids, f.path) }
}

// cutHome does the same for path 0 with a relay that does not know of paths.
func cutHome(f *flight) bool { return f.from != homeAddr && f.to != homeAddr }

func states(s Session, now time.Duration) (states [MaxPaths]PathState) {
	for id, p := range s.Stats(now).Paths {
		states[id] = p.State
	}
	return states
}

// requireStates checks the paths at both ends.
func (w *world) requireStates(first ...PathState) {
	w.t.Helper()
	var want [MaxPaths]PathState
	copy(want[:], first)
	if client, relay := states(w.client, w.now), states(w.relay().Relay, w.now); client != want || relay != want {
		w.t.Fatalf("the client's paths are %v and the relay's %v, want %v", client, relay, want)
	}
}

func (w *world) countEvents(kind EventKind) int {
	return len(slices.DeleteFunc(slices.Clone(w.events), func(e Event) bool { return e.Kind != kind }))
}

func TestEachModeReachesTheRelay(t *testing.T) {
	for mode, want := range map[Mode][]PathState{
		Failover: {PathActive, PathStandby, PathStandby},
		Calls:    {PathActive, PathCalls, PathStandby},
		Bond:     {PathActive, PathBonded, PathBonded},
		Off:      {PathActive},
	} {
		w := newWorld(t, func(w *world) { w.config.Multipath = mode })
		w.setLinks(0, 1, 2)
		w.run(time.Second)
		w.requireStates(want...)
		w.requireAssociations(1, 1)
	}
}

func TestOnlyABondWaitsForAPathThatIsConnecting(t *testing.T) {
	for mode, want := range map[Mode]PathState{Failover: PathConnecting, Calls: PathConnecting, Bond: pathJoining} {
		w := newWorld(t, func(w *world) { w.config.Multipath, w.network = mode, cut(1) })
		w.setLinks(0, 1)
		w.run(200 * ms)
		if got, shown := w.relay().plan.states[1], states(w.client, w.now)[1]; got != want || shown != PathConnecting {
			t.Errorf("%v: the relay's plan has state %d, and the client shows %d", mode, got, shown)
		}
	}
}

func TestFailoverAndReturn(t *testing.T) {
	for name, fault := range map[string]struct {
		network func(*flight) bool
		stall   time.Duration
	}{
		"both ways": {cut(0), 600 * ms},
		"down":      {func(f *flight) bool { return f.up || f.path != 0 }, 600 * ms},
		"up":        {func(f *flight) bool { return !f.up || f.path != 0 }, time.Second},
	} {
		t.Run(name, func(t *testing.T) {
			w := twoLinks(t, Failover)
			w.network = fault.network
			w.call(8 * time.Second)
			if got := states(w.relay().Relay, w.now); got[1] != PathActive {
				t.Fatalf("the relay's paths are %v", got)
			}
			w.network = nil
			w.call(3 * time.Second)
			w.requireStates(PathBonded, PathActive)
			w.call(51 * time.Second)
			w.requireStates(PathActive, PathStandby)
			w.requireStall(fault.stall)
			w.requireAssociations(1, 1)
			if switches, alarms := w.countEvents(EventSwitched), w.countEvents(EventSilent); switches != 2 || alarms != 0 {
				t.Errorf("%d switches, and %d reports of silence", switches, alarms)
			}
		})
	}
}

func TestFailoverOfTrafficThatOnlyComesDown(t *testing.T) {
	w := twoLinks(t, Failover)
	for i := range 300 {
		if i == 130 {
			w.network = cut(0)
		}
		w.packets++
		w.relay().Enqueue(w.now, numbered(innerAddr, w.packets))
		w.run(20 * ms)
	}
	if gap := max(w.down.worstGap, w.now-w.down.last); gap > 800*ms {
		t.Errorf("it stalled for %v", gap)
	}
}

func TestLossAndAFullUplinkAreNoCauseForFailover(t *testing.T) {
	w := twoLinks(t, Failover)
	random, start := rand.New(w.random), w.now
	w.network = func(f *flight) bool {
		if f.up && f.path == 0 {
			f.at += min((w.now-start)/10, 2*time.Second) // as a rival's upload fills the queue
		}
		return random.Float64() > 0.03
	}
	w.record = false
	w.call(2 * time.Minute)
	// The queue is a reason to move once, but the link never counts as silent.
	if switches, cause := w.countEvents(EventSwitched), w.client.stats.LastMove.Cause; switches != 1 || cause != links.Delay {
		t.Errorf("%d switches, the last for %q", switches, cause)
	}
}

func TestFailoverPassesOverAStandbyThatDiedUnnoticed(t *testing.T) {
	w := twoLinks(t, Failover)
	w.setLinks(0, 1, 2)
	w.call(time.Second)
	w.network = cut(0, 1)
	w.call(3 * time.Second)
	w.requireStates(PathSilent, PathSilent, PathActive)
	w.requireStall(1100 * ms)
}

func TestAFlappingLinkIsLeftAlone(t *testing.T) {
	w := twoLinks(t, Failover)
	for range 20 {
		w.network = cut(0)
		w.call(time.Second)
		w.network = nil
		w.call(2500 * ms)
	}
	if n := w.countEvents(EventSwitched); n > 3 {
		t.Errorf("20 outages made %d switches", n)
	}
	w.run(time.Minute)
	w.call(2 * trialTime)
	w.requireStates(PathActive, PathStandby)
}

func TestLinksComeAndGo(t *testing.T) {
	w := twoLinks(t, Failover)
	w.network = cut(0)
	w.setLinks(1)
	w.call(time.Second)
	w.requireStates(PathAbsent, PathActive)

	w.network, w.addr = nil, awayAddr
	w.setLinks(0, 1)
	w.call(trialTime / 2)
	w.requireStates(PathStandby, PathActive)
	w.call(trialTime)
	w.requireStates(PathActive, PathStandby)

	// It is away for longer than its keys last.
	w.setLinks(0)
	w.call(DefaultRekeyInterval + 2*rekeyGrace)
	w.setLinks(1, 0)
	w.call(2 * trialTime)
	w.requireStates(PathStandby, PathActive)
	w.requireStall(120 * ms)
	w.requireAssociations(1, 1)
}

func TestStartsOnTheSecondLinkIfTheFirstIsDead(t *testing.T) {
	w := twoLinks(t, Failover, func(w *world) { w.network = cut(0) })
	w.requireStall(100 * ms)
	w.network = nil
	w.call(3 * time.Second)
	w.requireStates(PathActive, PathStandby)
	w.requireAssociations(1, 1)
}

func TestAPathIsUnusedUntilItHasProvedItsAddress(t *testing.T) {
	for _, mode := range []Mode{Calls, Bond} {
		// The relay sees a forged source, so its responses go astray.
		w := twoLinks(t, mode, func(w *world) {
			w.network = func(f *flight) bool {
				if f.up && f.path == 1 {
					f.from = thirdAddr
				}
				return true
			}
		})
		responses := 0
		for _, f := range w.sent {
			if f.path == 1 && f.kind() == secure.TypeResponse {
				responses++
			} else if f.to == thirdAddr || f.path == 1 && f.kind() != secure.TypeInitiation {
				t.Fatalf("%v: a datagram of type %d went to %v", mode, f.kind(), f.to)
			}
		}
		if w.requireStall(100 * ms); responses == 0 {
			t.Errorf("%v: the second path never tried", mode)
		}
	}
}

func TestStandbyCostsUnderAMegabyteADay(t *testing.T) {
	for name, prepare := range map[string]func(*world){
		"working":             func(*world) {},
		"dead":                func(w *world) { w.network = cut(1) },
		"to another relay":    balance,
		"to an earlier relay": oneAtATime,
	} {
		w := twoLinks(t, Failover, func(w *world) { w.config.Keepalive = time.Second; w.startClient() }, prepare)
		w.run(5 * time.Minute)
		w.sent = nil
		for range 60 { // an hour, with traffic on the first link
			w.call(time.Second)
			w.run(59 * time.Second)
		}
		perDay := 0
		for _, f := range w.sent {
			if f.from == w.spares[0] || f.to == w.spares[0] {
				perDay += 24 * (len(f.bytes) + 40 + 8)
			}
		}
		if t.Logf("%s: %d bytes a day over IPv6", name, perDay); perDay > 1_000_000 {
			t.Errorf("%s: too many", name)
		}
	}
}

// balance sends path 1 to a second relay that has the same address and keys.
func balance(w *world) {
	w.startRelay(otherRelay)
	w.network = func(f *flight) bool {
		if f.up && f.path == 1 {
			f.to = otherRelay
		}
		return true
	}
}

func TestLinksThatReachDifferentRelays(t *testing.T) {
	w := twoLinks(t, Bond, balance)
	other, balanced := w.relays[otherRelay], w.network
	stats := w.client.Stats(w.now)
	if stats.Mode != "failover" || stats.Fallback == "" || stats.Paths[1].State != PathOtherRelay || w.countEvents(EventOtherRelay) != 1 {
		t.Fatalf("mode %s (%q), paths %v, events %v", stats.Mode, stats.Fallback, states(w.client, w.now), w.events)
	}
	upload := func(d time.Duration) {
		for end := w.now + d; w.now < end; w.run(20 * ms) {
			w.packets++
			w.client.Enqueue(w.now, numbered(innerAddr, w.packets))
		}
	}
	cutFirst := func(f *flight) bool { return f.path != 0 && balanced(f) }

	// A stall is no reason to break every connection.
	w.network = cutFirst
	upload(time.Second)
	w.network = balanced
	upload(4 * time.Second)
	if w.requireAssociations(1, 1); other.stats.Associations != 0 {
		t.Fatal("the other relay was used")
	}

	w.down.got, w.network = map[uint32]bool{}, cutFirst
	upload(5 * time.Second)
	if gap := max(w.up.worstGap, w.now-w.up.last); gap > 3*time.Second || other.stats.Associations != 1 {
		t.Fatalf("after a stall of %v, the other relay has had %d associations", gap, other.stats.Associations)
	}
	w.network = balanced
	upload(30 * time.Second)
	// Nor is the return of the preferred link.
	w.requireAssociations(2, 1)
	if got := states(w.client, w.now); got[0] != PathOtherRelay || got[1] != PathActive || w.now-w.up.last > 100*ms {
		t.Errorf("the paths are %v, and the last packet came %v ago", got, w.now-w.up.last)
	}
}

func TestARestartedRelayIsNotTakenForAnother(t *testing.T) {
	for _, mode := range []Mode{Failover, Calls, Bond} {
		for _, idle := range []time.Duration{0, time.Minute} {
			w := twoLinks(t, mode)
			before := states(w.client, w.now)
			w.run(idle)
			w.startRelay(relayAddr)
			w.run(idle)
			w.up.last, w.down.last = w.now, w.now
			w.call(4 * time.Second)
			w.requireStall(1200 * ms)
			w.requireStates(before[:]...)
			if w.requireAssociations(2, 1); w.countEvents(EventOtherRelay) > 0 {
				t.Errorf("%v, idle %v: it was", mode, idle)
			}
		}
	}
}

func TestFailoverWithARelayOfOnePath(t *testing.T) {
	w := twoLinks(t, Bond, oneAtATime)
	if stats := w.client.Stats(w.now); stats.Mode != "failover" || stats.Fallback == "" || stats.Paths[1].SentBytes != 0 {
		t.Fatalf("mode %s (%q), and %d bytes on the second link", stats.Mode, stats.Fallback, stats.Paths[1].SentBytes)
	}
	for _, step := range []struct {
		network func(*flight) bool
		lasts   time.Duration
		want    netip.AddrPort
	}{{cutHome, 4 * time.Second, w.spares[0]}, {nil, 55 * time.Second, w.spares[0]}, {nil, 30 * time.Second, homeAddr}} {
		w.network = step.network
		w.call(step.lasts)
		if got := w.relay().Stats(w.now).Endpoint; got != step.want {
			t.Fatalf("the relay sends to %v, want %v", got, step.want)
		}
	}
	w.requireStall(800 * ms)
	w.requireAssociations(1, 1)
}

func TestAnOvertakenPlanIsIgnored(t *testing.T) {
	w := twoLinks(t, Failover)
	stale := plan{w.client.plan.serial - 1, [MaxPaths]PathState{PathStandby, PathActive}}.encode()
	n := sealControl(w.client.active().keys.sending(), w.buf, controlPlan, stale[:])
	if !w.relay().Receive(w.now, w.buf[:n], AddrPair{Remote: w.addr}, nil) {
		t.Fatal("it was not read")
	}
	w.call(time.Second)
	w.requireStates(PathActive, PathStandby)
}
