package history

import (
	"maps"
	"math"
	"testing"
	"time"

	"sprouttunnel/internal/status"
)

func queued(d *status.Direction) { d.QueueDelaySeconds, d.PeakQueueDelaySeconds = 0.5, 1.18 }

func competing(_ *status.Snapshot, _ *status.Peer, link *status.Path) {
	queued(&link.Receive)
	link.Receive.Competing = true
}

func silent(_ *status.Snapshot, _ *status.Peer, link *status.Path) {
	link.Receive.Bytes, link.Receive.Packets = link.Receive.Bytes-50*250, link.Receive.Packets-50
}

func lossy(_ *status.Snapshot, _ *status.Peer, link *status.Path) {
	link.Send.LostBytes += 10 * 250
	link.Receive.LostBytes += 10 * 250
}

func secondPath(p *status.Peer, state string) *status.Path {
	if len(p.Paths) == 1 {
		p.Paths = append(p.Paths, status.Path{Name: "wlan0", MinRTTSeconds: 0.06})
	}
	p.Paths[1].State = state
	return &p.Paths[1]
}

func TestWhoseFaultItWas(t *testing.T) {
	for name, c := range map[string]struct {
		during condition
		want   Cause
	}{
		"nothing":            {fine, ""},
		"the phone's backup": {competing, CauseCompeting},
		"a weak signal":      {func(_ *status.Snapshot, _ *status.Peer, l *status.Path) { queued(&l.Send) }, CauseSlowLink},
		"a fade beside a download": {func(_ *status.Snapshot, p *status.Peer, l *status.Path) {
			queued(&l.Receive)
			p.Conversations = append(p.Conversations, status.Conversation{ReceiveBitsPerSecond: 8e6, SendBitsPerSecond: 2e5})
		}, CauseTransfer},
		"a weak uplink beside a download": {func(_ *status.Snapshot, p *status.Peer, l *status.Path) {
			queued(&l.Send)
			p.Conversations = append(p.Conversations, status.Conversation{ReceiveBitsPerSecond: 8e6, SendBitsPerSecond: 2e5})
		}, CauseSlowLink},
		"no room for the call": {func(_ *status.Snapshot, p *status.Peer, _ *status.Path) { p.Drops["expired"] += 20 }, CauseSlowLink},
		"a satellite":          {func(_ *status.Snapshot, _ *status.Peer, l *status.Path) { l.MinRTTSeconds = 0.6 }, CauseDistance},
		"loss":                 {lossy, CauseLoss},
		"loss that is repaired": {func(s *status.Snapshot, p *status.Peer, l *status.Path) {
			lossy(s, p, l)
			p.Repair.Resent, p.Repair.Recovered = p.Repair.Resent+12, p.Repair.Recovered+10
		}, ""},
		"a copy on a good link": {func(s *status.Snapshot, p *status.Peer, l *status.Path) {
			competing(s, p, l)
			lossy(s, p, l)
			carry(secondPath(p, "calls"), 50)
		}, ""},
		"a good link that only stands by": {func(s *status.Snapshot, p *status.Peer, l *status.Path) {
			competing(s, p, l)
			carry(secondPath(p, "standby"), 1)
		}, CauseCompeting},
		"an outage": {silent, CauseSilence},
		"a portal": {func(s *status.Snapshot, p *status.Peer, l *status.Path) {
			silent(s, p, l)
			s.Portals = []status.Portal{{Link: "usb0"}}
		}, CausePortal},
		"silence on two links": {func(s *status.Snapshot, p *status.Peer, l *status.Path) {
			silent(s, p, l)
			secondPath(p, "silent")
			p.State = status.StateConnecting
		}, CauseRelay},
		"a busy computer": {func(s *status.Snapshot, p *status.Peer, l *status.Path) {
			lossy(s, p, l)
			s.Drops["socket_overflow"] += 10
		}, CauseComputer},
	} {
		t.Run(name, func(t *testing.T) {
			inRig(t, laptop(), func(r *rig) {
				r.talk(10, fine)
				r.talk(5, c.during)
				want := map[Cause]float64{c.want: 5}
				delete(want, "")
				if calls := r.report(time.Hour, 0).Calls; len(calls) != 1 || !calls[0].Ongoing || !maps.Equal(calls[0].BadSeconds, want) {
					r.t.Errorf("got %+v, and want one call with %v", calls, want)
				}
			})
		})
	}
}

func TestWhyWasMyTenOClockCallBad(t *testing.T) {
	inRig(t, laptop(), func(r *rig) {
		time.Sleep(time.Until(time.Date(2000, 1, 1, 10, 0, 0, 5e8, time.UTC)))
		r.talk(60, fine)
		r.talk(20, competing)
		r.talk(36, fine)
		r.talk(4, silent)
		r.talk(80, fine)
		r.hangUp()
		r.talk(30, fine)
		r.hangUp()
		r.stop()
		r.start()
		report := r.report(2*time.Hour, 0)
		saysAll(r.t, text(r.t, report),
			"Call at 10:00, 3 min: bad It was bad for 24 s, mostly because traffic outside the tunnel",
			"Received: usually 30 ms late, at worst 1.2 s, with 2.0% lost",
			"10:01:00 For 20 s: What you received was up to 1.2 s late on usb0, because traffic outside",
			"10:01:56 For 4 s: The call dropped out on usb0, because nothing came from the relay",
			"Call at 10:03, 30 s: good Nothing went wrong", "The tunnel stopped.")
		if c := report.Calls[0]; c.Seconds != 200 || c.Ongoing || math.Abs(c.Send.WorstDelaySeconds-0.05) > 1e-9 {
			r.t.Errorf("got %+v", c)
		}
		middle, err := r.Report(r.t.Context(), Request{Since: report.Calls[0].Start.Add(time.Minute), Until: report.Calls[0].Start.Add(2 * time.Minute)})
		if err != nil || len(middle.Calls) != 1 {
			r.t.Errorf("a period inside the first call has %+v, %v", middle.Calls, err)
		}
	})
}

func TestTheStartOfAnOutageIsNoSlowLink(t *testing.T) {
	inRig(t, laptop(), func(r *rig) {
		r.talk(5, fine)
		r.talk(1, func(_ *status.Snapshot, _ *status.Peer, l *status.Path) { queued(&l.Send) })
		r.talk(3, silent)
		if c := r.report(time.Hour, 0).Calls[0]; len(c.Moments) != 1 || c.Moments[0].Seconds != 4 || !maps.Equal(c.BadSeconds, map[Cause]float64{CauseSilence: 4}) {
			r.t.Errorf("got %+v", c)
		}
	})
}

func TestACallKeepsItsLongestMoments(t *testing.T) {
	inRig(t, laptop(), func(r *rig) {
		r.talk(6, competing)
		for range 3 * maxMoments {
			r.talk(3, fine)
			r.talk(1, lossy)
		}
		c := r.report(time.Hour, 0).Calls[0]
		if len(c.Moments) != maxMoments || c.Moments[0].Seconds != 6 || c.BadSeconds[CauseLoss] != 3*maxMoments {
			r.t.Errorf("got %+v", c)
		}
	})
}
