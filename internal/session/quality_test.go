package session

import (
	"encoding/binary"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"sprouttunnel/internal/session/links"
)

// A channel is what the network does to one path, the same in both directions. The zero value is perfect.
type channel struct {
	loss  float64
	delay time.Duration
	// rate is that of a queue, and police that above which datagrams are dropped, in bytes a second.
	rate, police float64
	// bytes counts both directions.
	bytes int

	// These are indexed by direction.
	freeAt, paidUntil, arrivedAt [2]time.Duration
}

type channels [MaxPaths]channel

// wired returns a world with that many links, and TCP if asked, in which a call has run for 5 s.
func wired(t failer, linkCount int, tcp bool, options ...func(*world)) (*world, *channels) {
	all, random := new(channels), rand.New(rand.NewPCG(1, 2))
	w := newWorld(t, append(options, func(w *world) {
		w.record, w.config.Fallback, w.spares[StreamPath-1] = false, tcp, streamAddr
		w.network = func(f *flight) bool {
			switch f.to {
			case StreamEndpoint:
				f.to = relayAddr
			case streamAddr:
				f.from = StreamEndpoint
			}
			return all[f.path].carry(w.now, f, random)
		}
	})...)
	w.setLinks([]PathID{0, 1, 2}[:linkCount]...)
	w.call(5 * time.Second)
	*all = channels{}
	return w, all
}

func (n *channel) carry(now time.Duration, f *flight, random *rand.Rand) bool {
	way, size := 0, len(f.bytes)+40+8
	if f.up {
		way = 1
	}
	timeAt := func(rate float64) time.Duration { return time.Duration(float64(size) / rate * float64(time.Second)) }
	n.bytes += size
	if n.police > 0 {
		paid := max(n.paidUntil[way], now-time.Second) + timeAt(n.police)
		if paid > now {
			return false
		}
		n.paidUntil[way] = paid
	}
	if n.rate > 0 {
		n.freeAt[way] = max(n.freeAt[way], now) + timeAt(n.rate)
		f.at += n.freeAt[way] - now
	}
	for f.at += n.delay; random.Float64() < n.loss; f.at += 200 * ms {
		if f.path != StreamPath {
			return false // TCP sends it again
		}
	}
	f.at = max(f.at, n.arrivedAt[way])
	n.arrivedAt[way] = f.at
	return true
}

// transfer offers 4 Mbit/s of full TCP segments to one end.
func (w *world) transfer(sender Session, d time.Duration) {
	segment := make([]byte, 1400)
	segment[0], segment[9], segment[32], segment[33] = 0x45, 6, 5<<4, 0x10
	binary.BigEndian.PutUint16(segment[2:], uint16(len(segment)))
	copy(segment[12:], innerAddr.AsSlice())
	for end := w.now + d; w.now < end; w.run(20 * ms) {
		for range 7 {
			sender.Enqueue(w.now, segment)
		}
	}
}

func (w *world) download(d time.Duration) { w.transfer(w.relay().Relay, d) }
func (w *world) upload(d time.Duration)   { w.transfer(w.client, d) }

// requireMoves checks the number of moves, and the path and cause of the last.
func (w *world) requireMoves(count int, to PathID, cause links.Cause) {
	w.t.Helper()
	last := w.client.stats.LastMove
	if got, active := w.countEvents(EventSwitched), w.client.active().id; got != count || active != to || last.Cause != cause {
		w.t.Fatalf("%d moves end on path %d (%s), want %d to path %d for %q", got, active, last.Reason(), count, to, cause)
	}
}

const (
	mbit      = 125e3
	throttled = 32e3
)

func TestTrafficLeavesAMuchWorsePath(t *testing.T) {
	for name, c := range map[string]struct {
		fault  channel
		load   func(*world, time.Duration)
		to     PathID
		cause  links.Cause
		reason string
	}{
		"a call loses 20%":          {channel{loss: 0.2}, (*world).call, 1, links.Loss, "% of round trips"},
		"a call loses 12%":          {channel{loss: 0.12}, (*world).call, 1, links.Loss, "% of round trips"},
		"a call is 400 ms late":     {channel{delay: 200 * ms}, (*world).call, 1, links.Delay, "a round trip took 44"},
		"a download crawls":         {channel{rate: 0.5 * mbit}, (*world).download, 1, links.Rate, "Mbit/s"},
		"an upload crawls":          {channel{rate: 0.5 * mbit}, (*world).upload, 1, links.Rate, "Mbit/s"},
		"UDP is slowed for uploads": {channel{rate: 0.5 * mbit}, (*world).upload, StreamPath, links.Rate, "throttle UDP"},
		"UDP loses 20%":             {channel{loss: 0.2}, (*world).call, StreamPath, links.Loss, "throttle UDP"},
		"UDP is policed":            {channel{police: throttled}, (*world).download, StreamPath, "", "throttle UDP"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			w, channels := wired(t, map[PathID]int{1: 2, StreamPath: 1}[c.to], c.to == StreamPath)
			channels[0], channels[StreamPath].rate = c.fault, 3*mbit
			start := w.now
			c.load(w, 50*time.Second)
			move := w.client.stats.LastMove
			if c.cause == "" {
				c.cause = move.Cause // A policer shows as loss or as a low rate.
			}
			w.requireMoves(1, c.to, c.cause)
			if t.Logf("after %v: %s", move.At-start, move.Reason()); move.At-start > 5*time.Second {
				t.Error("that is too late")
			}
			if !slices.ContainsFunc(w.events, func(e Event) bool { return strings.Contains(e.Reason, c.reason) }) {
				t.Errorf("no event gives the reason: %v", w.events)
			}
			w.requireAssociations(1, 1)

			channels[0] = channel{}
			c.load(w, 30*time.Second)
			w.requireMoves(2, 0, links.Preferred)
		})
	}
}

func TestAMuchBetterPathHelpsAtOnceButTakesOverOnlyAMinuteAfterTheLastMove(t *testing.T) {
	w, channels := wired(t, 3, false)
	channels[0].loss = 0.2
	w.call(10 * time.Second)
	w.requireMoves(1, 1, links.Loss)
	due := w.client.stats.LastMove.At + time.Minute

	channels[1].delay = 400 * ms
	w.call(5 * time.Second)
	w.requireStates(PathStandby, PathActive, PathBonded)
	w.call(due - w.now - 100*ms)
	if w.requireMoves(1, 1, links.Loss); !w.down.got[w.packets-5] {
		t.Error("the call still waits for the slow path")
	}
	w.call(200 * ms)
	w.requireMoves(2, 2, links.Delay)
}

func TestALinkThatFailsAgainWhileItWaitsIsNotTakenBack(t *testing.T) {
	w, channels := wired(t, 2, false)
	for range 2 {
		channels[0].loss = 1
		w.call(6 * time.Second)
		channels[0].loss = 0
		w.call(4 * time.Second)
	}
	w.call(time.Minute)
	w.requireMoves(1, 1, links.Silent)
	w.requireStates(PathStandby, PathActive)
}

func TestTheBestOfSeveralStandbysIsFound(t *testing.T) {
	w, channels := wired(t, 3, false)
	channels[0].loss, channels[1].delay = 0.2, 400*ms
	w.call(50 * time.Second)
	w.requireMoves(1, 2, links.Loss)
}

func TestAPathThatServesWellCostsTheOthersNothing(t *testing.T) {
	w, channels := wired(t, 2, true)
	channels[0] = channel{loss: 0.005, delay: 30 * ms, rate: 2 * mbit}
	w.call(time.Minute)
	w.download(time.Minute)
	w.requireMoves(0, 0, "")
	if standby, tcp := channels[1].bytes, channels[StreamPath].bytes; standby > 1500 || tcp > 0 {
		t.Errorf("the standby carried %d bytes, and TCP %d", standby, tcp)
	}
}

// The budgets are those of docs/reference/multipath.md.
func TestTrialsThatFindNothingBetterKeepToTheirBudget(t *testing.T) {
	for name, c := range map[string]struct {
		both   channel
		load   func(*world, time.Duration)
		other  PathID
		budget int
	}{
		"two lossy links":        {channel{loss: 0.1}, (*world).call, 1, 100_000},
		"two distant links":      {channel{delay: 200 * ms}, (*world).call, 1, 100_000},
		"two slow links":         {channel{rate: 0.5 * mbit}, (*world).download, 1, 1_000_000},
		"TCP over a slow link":   {channel{rate: 0.5 * mbit}, (*world).download, StreamPath, 1_000_000},
		"TCP over a lossy link":  {channel{loss: 0.1}, (*world).call, StreamPath, 100_000},
		"TCP over a remote link": {channel{delay: 200 * ms}, (*world).call, StreamPath, 0},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			w, channels := wired(t, map[PathID]int{1: 2, StreamPath: 1}[c.other], c.other == StreamPath, func(w *world) {
				w.config.NoCallLane = true // its probes would draw on the losses, and a lucky trial moves the traffic
			})
			channels[0], channels[c.other] = c.both, c.both
			c.load(w, 5*time.Minute)
			w.requireMoves(0, 0, "")
			if spent := channels[c.other].bytes; spent > c.budget {
				t.Errorf("five minutes cost the other path %d bytes", spent)
			}
		})
	}
}

func TestALinkThatFadesNowAndThenCausesNoFlapping(t *testing.T) {
	const minutes = 6
	for name, c := range map[string]struct {
		fade           channel
		length, period time.Duration
	}{
		"loss":    {channel{loss: 0.25}, 7 * time.Second, 15 * time.Second},
		"delay":   {channel{delay: 300 * ms}, 7 * time.Second, 40 * time.Second},
		"outages": {channel{loss: 1}, 7 * time.Second, 72 * time.Second},
		"stalls":  {channel{loss: 1}, 3 * time.Second, 20 * time.Second},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			w, channels := wired(t, 2, false)
			for range minutes * time.Minute / c.period {
				channels[0] = c.fade
				w.call(c.length)
				channels[0] = channel{}
				w.call(c.period - c.length)
			}
			if moves := w.countEvents(EventSwitched); moves == 0 || moves > minutes {
				t.Errorf("%d moves in %d minutes", moves, minutes)
			}
			w.requireStall(time.Second) // Fewer moves must not mean longer gaps.
		})
	}
}

func TestAnIdleTunnelCostsEachLinkUnderAMegabyteADay(t *testing.T) {
	for name, before := range map[string]channel{"all along": {}, "after a move": {loss: 0.2}} {
		w, channels := wired(t, 2, true)
		channels[0] = before
		w.call(10 * time.Second)
		w.run(time.Minute)
		channels[0], channels[1] = channel{}, channel{}
		w.run(3 * time.Hour)
		for id, n := range channels[:2] {
			if t.Logf("%s: link %d costs %d bytes a day over IPv6", name, id, 8*n.bytes); 8*n.bytes > 1_000_000 {
				t.Errorf("%s: too many", name)
			}
		}
		if tcp := channels[StreamPath].bytes; tcp > 0 || w.client.active().id != 0 {
			t.Errorf("%s: TCP carried %d bytes, and path %d is active", name, tcp, w.client.active().id)
		}
	}
}

func TestTCPCanBeForced(t *testing.T) {
	w, channels := wired(t, 2, true, func(w *world) { w.config.StreamOnly = true })
	w.call(10 * time.Second)
	if w.requireAllDelivered(); channels[0].bytes+channels[1].bytes > 0 {
		t.Errorf("UDP carried %d and %d bytes", channels[0].bytes, channels[1].bytes)
	}
}
