package congestion

import (
	"math"
	"testing"
	"time"

	"pgregory.net/rapid"

	"sprouttunnel/forecast"
	"sprouttunnel/internal/congestion/remy"
	"sprouttunnel/internal/proptest"
)

// roomAt returns how many full packets a controller lets into flight, pacing aside.
func roomAt(c Controller, now time.Duration) (packets int64) {
	for packets <= maxWindow && c.SendAt(now, Demand{Bytes: PacketBytes, InFlight: packets * PacketBytes}) <= now {
		packets++
	}
	return packets
}

// busyAck acknowledges one packet of a sender that fills any window, on a 40 ms path.
func busyAck(now, rtt time.Duration) *Report {
	return &Report{
		Now: now, Received: PacketBytes, InFlight: maxWindow * PacketBytes,
		RTT: rtt, SentAt: now - rtt, MinRTT: 40 * time.Millisecond,
	}
}

func TestForecastWindowFollowsSection35(t *testing.T) {
	c := newForecastWindow(Settings{}, 0)
	f := forecast.Forecast{1, 3, 6, 10, 15, 21, 28, 36}
	for i := range f {
		f[i] *= PacketBytes
	}
	c.Feedback(&Report{InFlight: 4 * PacketBytes, Forecast: f})
	now, demand := time.Duration(0), Demand{Bytes: PacketBytes, InFlight: 4 * PacketBytes}
	// The look-ahead takes in one more tick of the forecast until that ends.
	for tick, want := range []int{21 - 1 - 4, 28 - 21, 36 - 28, 0, 0, 0, 0, 0} {
		sent := 0
		for ; c.SendAt(now, demand) <= now; sent++ {
			c.Sent(now, PacketBytes)
		}
		if sent != want || now != time.Duration(tick)*forecast.Tick {
			t.Errorf("tick %d: sent %d packets at %v, want %d", tick, sent, now, want)
		}
		now = c.SendAt(now, demand)
	}
	if now != Never {
		t.Errorf("a spent forecast wakes the sender at %v", now)
	}
}

func TestContestSchemesMoveByTheirConstants(t *testing.T) {
	const fast, slow = 40 * time.Millisecond, 100 * time.Millisecond
	roc, threshold, lossBased := newRocinante(Settings{}, 0).(*rocinante), newDelayThreshold(Settings{}, 0).(*delayThreshold), newAIMD(Settings{}, 0).(*aimd)
	for _, c := range []struct {
		Controller
		window             *float64
		whenFast, whenSlow float64
	}{
		{roc, &roc.packets, 2, -5},
		{threshold, &threshold.packets, 1, -10},
		{lossBased, &lossBased.packets, 0.1, 0.1},
	} {
		c.Feedback(busyAck(time.Second, fast))
		want := initialWindow + c.whenFast/initialWindow
		c.Feedback(busyAck(2*time.Second, slow))
		if want += c.whenSlow / want; math.Abs(*c.window-want) > 1e-9 {
			t.Errorf("%T: window %v, want %v", c.Controller, *c.window, want)
		}
	}
}

func TestTimeoutSendsOneDatagram(t *testing.T) {
	blocked := Demand{Bytes: PacketBytes, InFlight: 100 * PacketBytes}
	c := newAIMD(Settings{}, 0).(*aimd)
	c.SendAt(0, blocked)
	c.Sent(aimdTimeout/2, 60) // a heartbeat, which must not restart the wait
	if at := c.SendAt(aimdTimeout, blocked); at != aimdTimeout {
		t.Fatalf("may send at %v, want %v", at, aimdTimeout)
	}
	c.Sent(aimdTimeout, PacketBytes)
	if at := c.SendAt(aimdTimeout, blocked); at != 2*aimdTimeout || c.packets != initialWindow/aimdDivisor {
		t.Errorf("after a timeout the window is %v and the next send is at %v", c.packets, at)
	}
}

func TestAnUnusedWindowDoesNotGrow(t *testing.T) {
	start, err := remy.Uniform(remy.Action{Multiple: 1, Increment: 1})
	if err != nil {
		t.Fatal(err)
	}
	for _, c := range []Controller{newCopa(Settings{}, 0), newRocinante(Settings{}, 0), NewRemy(start, 0, nil)} {
		var now time.Duration
		for range 1000 {
			now += 20 * time.Millisecond
			r := busyAck(now, 40*time.Millisecond)
			r.InFlight = PacketBytes
			c.Feedback(r)
		}
		if room := roomAt(c, now); room > initialWindow {
			t.Errorf("%T: a trickle opened the window to %d packets", c, room)
		}
	}
}

func TestCopaSlowStartDoublesAndPacesAtTwiceTheWindow(t *testing.T) {
	const rtt = 40 * time.Millisecond
	c := newCopa(Settings{}, 0).(*copa)
	for range initialWindow {
		c.Feedback(busyAck(rtt, rtt))
	}
	if room := roomAt(c, rtt); room != 2*initialWindow || (c.interval-time.Millisecond).Abs() > time.Microsecond {
		t.Errorf("window %d, interval %v; want 20 and 1ms", room, c.interval)
	}
}

func TestCopaVelocityDoublesAfterThreeRoundTrips(t *testing.T) {
	v := copaVelocity{value: 1}
	for round, want := range []float64{1, 1, 1, 2, 4, 8} {
		now := time.Duration(round+1) * time.Second
		if got := v.update(busyAck(now, time.Second), float64(round+1), true); got != want {
			t.Errorf("round %d: velocity %v, want %v", round+1, got, want)
		}
	}
	if got := v.update(busyAck(6*time.Second, time.Second), 6, false); got != 1 {
		t.Errorf("velocity %v on turning back, want 1", got)
	}
}

func TestRemyKeepsItsSignalsAndFollowsItsRule(t *testing.T) {
	table, err := remy.Uniform(remy.Action{Multiple: 0.5, Increment: 8, IntervalMS: 3})
	if err != nil {
		t.Fatal(err)
	}
	var seen remy.Memory
	c := NewRemy(table, 0, func(_ int, m remy.Memory) { seen = m })
	c.Sent(0, PacketBytes)
	if at := c.SendAt(0, Demand{Bytes: PacketBytes}); at != 3*time.Millisecond {
		t.Errorf("the second packet may leave at %v, want 3ms", at)
	}
	c.Feedback(busyAck(44*time.Millisecond, 44*time.Millisecond))
	c.Feedback(busyAck(68*time.Millisecond, 60*time.Millisecond))
	if want := (remy.Memory{24.0 / 8, 8.0 / 8, 1.5}); seen != want {
		t.Errorf("memory %v, want %v", seen, want)
	}
	if room := roomAt(c, 68*time.Millisecond); room != (8/2+8)/2+8 {
		t.Errorf("window %d, want 14", room)
	}
	c.Sent(time.Minute, PacketBytes)
	if room := roomAt(c, time.Minute+remyIdle/2); seen != (remy.Memory{}) || room != 8 {
		t.Errorf("after a minute's silence the memory is %v and the window %d", seen, room)
	}
}

func TestRemysGapsDoNotDependOnPacketSize(t *testing.T) {
	for _, bytes := range []int64{100, 1200, PacketBytes, 4000} {
		var seen remy.Memory
		c := NewRemy(remy.Builtin(), 0, func(_ int, m remy.Memory) { seen = m })
		// The link carries a full packet each millisecond.
		for now := time.Second; now < 2*time.Second; now += time.Duration(bytes) * time.Millisecond / PacketBytes {
			r := busyAck(now, 40*time.Millisecond)
			r.Received = bytes
			c.Feedback(r)
		}
		if math.Abs(seen[remy.AckEWMA]-1) > 0.01 || math.Abs(seen[remy.SendEWMA]-1) > 0.01 {
			t.Errorf("reports of %d bytes give the memory %v", bytes, seen)
		}
	}
}

func TestNoFeedbackShutsAPublishedController(t *testing.T) {
	span := rapid.Map(rapid.Int64Range(0, int64(10*time.Second)), func(n int64) time.Duration { return time.Duration(n) })
	size := rapid.Int64Range(0, 1<<31)
	for _, scheme := range schemes {
		if scheme.Name == Default {
			continue
		}
		proptest.Check(t, func(t *rapid.T) {
			now := span.Draw(t, "start")
			c := scheme.Sender(Settings{}, now)
			for range rapid.IntRange(0, 30).Draw(t, "reports") {
				now += span.Draw(t, "gap")
				c.Sent(now, rapid.IntRange(1, PacketBytes).Draw(t, "sent"))
				rtt := span.Draw(t, "rtt")
				c.Feedback(&Report{
					Now: now, RTT: rtt, SentAt: now - rtt, MinRTT: min(span.Draw(t, "least rtt"), rtt),
					Received: size.Draw(t, "received"), Lost: size.Draw(t, "lost"), InFlight: size.Draw(t, "in flight"),
				})
			}
			if wait := c.SendAt(now, Demand{Bytes: PacketBytes}) - now; wait > 10*time.Second {
				t.Fatalf("with nothing in flight %s waits %v", scheme.Name, wait)
			}
		})
	}
}
