package sim

import (
	"testing"
	"time"

	"sprouttunnel/internal/lab/link"
	"sprouttunnel/internal/lab/trace"
)

// overLTE returns the loads on steady rates with a radio's delays.
func overLTE(t *testing.T, down, up float64, loads string) Scenario {
	t.Helper()
	s := steadyLink(t, down, loads)
	s.Up.Trace, s.Warmup, s.Duration = trace.Constant(up), 10*time.Second, 20*time.Second
	if err := (link.RadioSpec{Radio: "lte"}).Apply(&s.Down, &s.Up); err != nil {
		t.Fatal(err)
	}
	return s
}

func TestTheModelCallFindsTheLinksRateAndYieldsToAQueue(t *testing.T) {
	picture := func(mbps float64, loads string) Direction {
		return play(t, overLTE(t, mbps, 5, loads).WithoutTunnel(link.FIFO)).Down
	}
	expectNear(t, "the picture with room", picture(20, "webrtc-down").PictureMbps, videoMbps, 0.02)
	tight := picture(1.5, "webrtc-down")
	expectNear(t, "the picture on a tight link", tight.PictureMbps, 1.1, 0.25)
	atMost(t, "its age", tight.PictureP95Ms, 200)
	atMost(t, "the picture behind Cubic's queue", picture(10, "webrtc-down,download").PictureMbps, 0.5)
}

func TestAnAdaptiveCallAloneIsAsGoodAsWithoutTheTunnel(t *testing.T) {
	for _, s := range []Scenario{overLTE(t, 20, 5, "webrtc-up"), overLTE(t, 4, 2.5, "webrtc-up"), overLTE(t, 4, 1, "webrtc-up")} {
		with, without := play(t, withoutLane(s)).Up, play(t, s.WithoutTunnel(link.FIFO)).Up
		atLeast(t, "the picture's ratio", with.PictureMbps/without.PictureMbps, 0.8)
		atMost(t, "its age's ratio", with.PictureP95Ms/without.PictureP95Ms, 1.25)
		atMost(t, "the voice lost", with.CallLost, 0)
	}
}

func TestAnAdaptiveCallKeepsItsPictureBesideADownload(t *testing.T) {
	const seeds = 8 // one run's picture can be half of another's
	var picture, age, download float64
	s := overLTE(t, 12, 5, "webrtc-down@2s,download")
	for s.Seed = 1; s.Seed <= seeds; s.Seed++ {
		down := play(t, s).Down
		picture, age, download = picture+down.PictureMbps/seeds, age+down.PictureP95Ms/seeds, download+down.BulkMbps/seeds
	}
	atLeast(t, "the picture", picture, 0.75*videoMbps)
	atMost(t, "its age", age, 120)
	atLeast(t, "the download", download, 5.5)
}

func TestAPageOfManyConnectionsSparesAVoice(t *testing.T) {
	s := overLTE(t, 10, 2, "call,site")
	s.Loads[0].Mbps = 0.08
	with := play(t, s)
	atMost(t, "the voice lost", max(with.Down.CallLost, with.Up.CallLost), 0.003)
	atMost(t, "the page time's ratio", with.Down.SiteP50Ms/play(t, s.WithoutTunnel(link.FIFO)).Down.SiteP50Ms, 1.25)
}

func TestAKeepaliveCostsADownloadNothing(t *testing.T) {
	s := overLTE(t, 10, 5, "download,chatter")
	s.Down.Trace = trace.Cellular{Mbps: 8, Spread: 0.6, Memory: time.Second, Gap: 4 * time.Millisecond, Length: 30 * time.Second}.Trace(1)
	beside := play(t, s).Down.BulkMbps
	s.Loads = s.Loads[:1]
	atLeast(t, "the download's ratio", beside/play(t, s).Down.BulkMbps, 0.95)
}

func TestAVoiceInsideAnotherVPNGoesFirst(t *testing.T) {
	s := overLTE(t, 20, 5, "call,download")
	s.Loads[0].Mbps, s.WorkVPN = 0.08, true
	down := play(t, s).Down
	atMost(t, "the call's p95", down.CallP95Ms, 72)
	atLeast(t, "the download", down.BulkMbps, 13)
}

func TestASpentPlanIsFilled(t *testing.T) {
	s := overLTE(t, 0.064, 0.064, "download")
	s.Duration = time.Minute
	atLeast(t, "the download", play(t, s).Down.BulkMbps, 0.05)
}

func TestARivalOfMinutesLeavesNoTrace(t *testing.T) {
	for _, buffer := range []int{100_000, 1_000_000} {
		s := overLTE(t, 4, 2, "call,download@5s,cross@0s-180s")
		s.Down.Buffer, s.Warmup, s.Duration = buffer, 120*time.Second, 60*time.Second
		var said, seconds float64
		beside := play(t, watch(s, func(at Snapshot) {
			if at.Now > s.Warmup {
				if seconds++; at.Client.Receive.Competing {
					said++
				}
			}
		})).Down
		atLeast(t, "the download's ratio", beside.BulkMbps/play(t, s.WithoutTunnel(link.FIFO)).Down.BulkMbps, 0.5)
		atLeast(t, "the share of the time that the client knew of the rival", said/seconds, 0.8)

		s.Warmup, s.Duration = 190*time.Second, 10*time.Second
		after := play(t, s).Down.CallP95Ms
		s.Loads, s.Warmup = s.Loads[:2], 10*time.Second
		atMost(t, "the call's p95 afterwards", after, 1.1*play(t, s).Down.CallP95Ms)
	}
}

func TestACallIsNotThinnedBecauseItsReportsQueueBehindARival(t *testing.T) {
	s := overLTE(t, 0.5, 0.5, "call,upload@0s-3s,cross") // the upload ends startup, which holds nothing back
	s.Loads[0].Mbps, s.Down.Buffer, s.Warmup = 0.05, 500_000, 30*time.Second
	r := play(t, s)
	atLeast(t, "the delay on the way back", r.Down.CallP95Ms, 4000)
	atMost(t, "the share of the call lost on the way up", r.Up.CallLost, 0.01)
}

// Cubic's queue can stand so still that it passes for a longer path.
func TestACallAloneIsNotThinnedBesideASteadyRival(t *testing.T) {
	for seed := range uint64(4) {
		s := steadyLink(t, 6, "call,cross@3s").WithLinks(func(c *link.Config) { c.Delay, c.Buffer = 120*time.Millisecond, 120_000 })
		s.Seed, s.Loads[0].Mbps, s.Warmup, s.Duration = seed+1, 0.1, 10*time.Second, 30*time.Second
		atMost(t, "the share of the call lost", play(t, s).Down.CallLost, 0.03)
	}
}
