package history

import (
	"bytes"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"sprouttunnel/internal/status"
)

func TestEachStepAddsUpToTheSame(t *testing.T) {
	inRig(t, laptop(), func(r *rig) {
		r.talk(100, fine) // Some of it is in the file, and the rest in memory.
		for age, step := range map[time.Duration]float64{time.Hour: 1, 2 * time.Hour: 60, 7 * day: 180, 365 * day: 86400} {
			report := r.report(age, MaxPoints)
			link := report.Links[0]
			var inPoints uint64
			for _, p := range link.Points {
				inPoints += p.Receive.Bytes
			}
			if report.StepSeconds != step || link.Name != "usb0" || link.Receive.Bytes != 100*50*250 || inPoints != link.Receive.Bytes ||
				link.BusySeconds != 100 || link.RTTSeconds != 0.05 || link.Send.ForecastBitsPerSecond != 5e6 || link.Send.WorstQueueDelaySeconds != 0.03 {
				r.t.Errorf("over %v: a step of %v s, %d bytes in points, and %+v", age, report.StepSeconds, inPoints, link.Figures)
			}
		}
		if p := r.report(time.Minute, 60).Total.Points[10]; p.Send.ActualBitsPerSecond != 100_000 || p.CallDelaySeconds != 0.03 || p.WorstCallDelaySeconds != 0.05 {
			r.t.Errorf("one second: %+v", p)
		}
	})
}

func TestEventsAreKeptWithoutAddresses(t *testing.T) {
	inRig(t, laptop(), func(r *rig) {
		r.talk(5, fine)
		r.hangUp()
		r.step(func(_ *status.Snapshot, p *status.Peer) { secondPath(p, "standby") })
		r.step(func(_ *status.Snapshot, p *status.Peer) {
			p.Paths[0].State, p.Paths[1].State = "silent", "active"
			p.LastMove = &status.Move{AgeSeconds: 0.3, From: "usb0", To: "wlan0", Reason: "usb0 stopped answering"}
		})
		r.step(func(s *status.Snapshot, p *status.Peer) {
			p.LastMove.AgeSeconds++
			p.State, p.Reason = status.StateConnecting, "no answer from relay.example.org"
			s.Portals = []status.Portal{{Link: "wlan0", SignIn: "http://hotel.example.org/"}}
		})
		for _, left := range []float64{300, 0} {
			r.step(func(s *status.Snapshot, p *status.Peer) { p.LastMove.AgeSeconds++; s.PausedSeconds = left })
		}
		r.AddSpeedTest("It helps.", map[string]int{"mbps": 7})
		time.Sleep(time.Minute)
		r.kill()
		r.daemon = status.Snapshot{Role: status.RoleClient}
		r.start()
		report := r.report(time.Hour, 0)
		saysAll(r.t, text(r.t, report), "The tunnel started.", "Connected to the relay on usb0.", "The link wlan0 became usable.",
			"The link usb0 was lost.", "Moved from usb0 to wlan0: usb0 stopped answering.", "The relay stopped answering.",
			"A captive portal was in the way on wlan0.", "Paused", "The pause ended.", "Speed test: It helps.")
		if n := len(report.Events); n != 11 || string(report.Events[n-2].Result) != `{"mbps":7}` {
			r.t.Errorf("got %+v", report.Events)
		}
		lacks(r, "203.0.113", "198.51.100", "3478", "example.org")
	})
}

func TestReachingADataCapIsRecordedOnce(t *testing.T) {
	inRig(t, laptop(), func(r *rig) {
		for _, plan := range []status.DataPlan{
			{State: status.PlanNear, AtCap: "calls"},
			{State: status.PlanReached, AtCap: "calls"},
			{State: status.PlanReached, AtCap: "calls", UsedBytes: 1},
			{State: status.PlanReached, AtCap: "nothing"},
			{State: status.PlanOK, AtCap: "nothing"},
		} {
			plan.Name = "usb0"
			r.step(func(s *status.Snapshot, _ *status.Peer) { s.DataPlans = []status.DataPlan{plan} })
		}
		said := text(r.t, r.report(time.Hour, 0))
		saysAll(r.t, said, "usb0 was at its data cap, so it carried only calls.", "so it carried nothing.")
		if n := strings.Count(said, "data cap"); n != 2 {
			r.t.Errorf("the cap is named %d times, want 2:\n%s", n, said)
		}
	})
}

func lacks(r *rig, secrets ...string) {
	stored, err := os.ReadFile(r.path)
	must(r.t, err)
	for _, secret := range secrets {
		if bytes.Contains(stored, []byte(secret)) {
			r.t.Errorf("the file holds %q", secret)
		}
	}
}

func TestARelayKeepsEachClientsUseWithoutItsName(t *testing.T) {
	relay := status.Snapshot{Role: status.RoleRelay, Peers: []status.Peer{
		{Name: "van-router", PublicKey: "DmuwZvFbKGvkjRbnUmBLbygA58LS2E4ajHfqZM1mPag="}, {Name: "old-laptop", PublicKey: "lI/mA/YdwDa1xZbcCf484/PTDckPAkyF88gtssyrZ50="},
	}}
	inRig(t, relay, func(r *rig) {
		for range 70 {
			r.step(func(s *status.Snapshot, _ *status.Peer) {
				for i := range s.Peers {
					p := &s.Peers[i]
					p.State, p.Send.Packets, p.Send.Bytes, p.Receive.Bytes = status.StateConnected, p.Send.Packets+1, p.Send.Bytes+100_000, p.Receive.Bytes+1000
				}
			})
		}
		r.step(func(s *status.Snapshot, _ *status.Peer) { s.Peers = s.Peers[:1] })
		for _, age := range []time.Duration{time.Hour, day, 30 * day} {
			report := r.report(age, 100)
			saysAll(r.t, text(r.t, report), "van-router connected.", "van-router 7.0 MB 70.0 kB", "lI/mA/YdwDa1… (removed) 7.0 MB")
			if report.Total.Send.Bytes != 14e6 || len(report.Total.Points) == 0 {
				r.t.Errorf("over %v, the total is %+v", age, report.Total)
			}
		}
		lacks(r, "van-router", "old-laptop")
	})
}

func TestAKillLosesUnderAMinute(t *testing.T) {
	inRig(t, laptop(), func(r *rig) {
		r.talk(119, fine)
		r.kill()
		r.daemon = laptop()
		r.start()
		if report := r.report(time.Hour, 0); report.Total.BusySeconds < 119-60 || report.Total.BusySeconds == 119 || report.Calls[0].Seconds != report.Total.BusySeconds {
			r.t.Errorf("%v s are left, and %+v", report.Total.BusySeconds, report.Calls)
		}
	})
}

func TestAnIdleLaptopWritesNothing(t *testing.T) {
	inRig(t, laptop(), func(r *rig) {
		time.Sleep(time.Minute)
		before, err := os.ReadFile(r.path)
		must(r.t, err)
		const keepalives = 2 * 3600 / 25
		for i := range keepalives {
			r.step(func(_ *status.Snapshot, p *status.Peer) {
				if p.Send.Bytes += 60; i%4 == 0 { // and now and then a lookup
					p.Send.Packets, p.Send.Bytes = p.Send.Packets+1, p.Send.Bytes+140
				}
			})
			time.Sleep(24 * time.Second)
		}
		if after, _ := os.ReadFile(r.path); !bytes.Equal(before, after) {
			r.t.Error("the file changed")
		}
		r.stop()
		if r.snapshots > 2*keepalives {
			r.t.Errorf("%d snapshots for %d keepalives", r.snapshots, keepalives)
		}
		r.daemon = laptop()
		r.start()
		if got := r.report(day, 0).Total.Send.Bytes; got != keepalives*(60+140/4) {
			r.t.Errorf("%d bytes were counted", got)
		}
	})
}

func TestWhatHappensWhileOffNeverReachesTheDisk(t *testing.T) {
	inRig(t, laptop(), func(r *rig) {
		r.SetEnabled(false)
		r.talk(8*60, competing)
		if report := r.report(time.Hour, 0); report.Enabled || report.Total.BusySeconds < 5*60 || report.Total.BusySeconds > 6*60 {
			r.t.Errorf("while off: %+v", report)
		}
		if _, err := os.Stat(r.path); err == nil {
			r.t.Error("there is a file")
		}
		r.SetEnabled(true)
		r.talk(40, fine)
		report := r.report(time.Hour, 0)
		if _, err := os.Stat(r.path); err != nil || report.Total.BusySeconds != 40 || len(report.Calls) != 1 || report.Calls[0].Seconds != 40 || report.Calls[0].Verdict != "good" {
			r.t.Errorf("once on: %v, %+v", err, report)
		}
	})
}

func TestRowsWaitForADiskThatRefusesThem(t *testing.T) {
	inRig(t, laptop(), func(r *rig) {
		obstacle := filepath.Dir(r.path)
		must(r.t, os.WriteFile(obstacle, nil, 0o600))
		r.talk(100, fine)
		saysAll(r.t, text(r.t, r.report(time.Hour, 0)), "New history is only in memory", "Call at")
		must(r.t, os.Remove(obstacle))
		time.Sleep(time.Minute)
		var logged []string
		for _, entry := range r.logs.All() {
			logged = append(logged, entry.Level.String())
		}
		r.kill()
		r.daemon = laptop()
		r.start()
		if report := r.report(time.Hour, 0); report.Total.BusySeconds != 100 || report.Notice != "" || !slices.Equal(logged, []string{"warn", "info"}) {
			r.t.Errorf("logged %v, and kept %+v", logged, report)
		}
	})
}
