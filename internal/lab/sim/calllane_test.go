package sim

import (
	"fmt"
	"testing"
	"time"

	"sprouttunnel/internal/calllane"
	"sprouttunnel/internal/lab/link"
	"sprouttunnel/internal/lab/trace"
	"sprouttunnel/internal/session"
)

func withQueue(s Scenario, queue link.Discipline) Scenario {
	return s.WithLinks(func(c *link.Config) { c.Queue = queue })
}

// withoutLane also serves the tests whose bounds hold for only some seeds, since probes change a run's luck.
func withoutLane(s Scenario) Scenario {
	s.NoCallLane, s.Step, s.Watch = true, 0, nil
	return s
}

// shortRun is a call and a download on 8 Mbit/s, measured from 3 s to 12.
func shortRun(t *testing.T, queue link.Discipline) Scenario {
	s := withQueue(steadyLink(t, 8, "call,download"), queue)
	s.Warmup, s.Duration = 3*time.Second, 9*time.Second
	return s
}

func isolated(q calllane.Queue) bool { return q == calllane.Separate || q == calllane.L4S }

func TestACallKeepsOutOfTheTransfersQueue(t *testing.T) {
	for queue, leastBulk := range map[link.Discipline]float64{link.FQCoDel: 0.9, link.L4S: 1.1} {
		s := withQueue(New(trace.LTE(10)), queue)
		s.Duration = 20 * time.Second
		ours, theirs := play(t, s).Down, play(t, s.WithoutTunnel(link.FQCoDel)).Down
		atLeast(t, string(queue)+": the download's ratio", ours.BulkMbps/theirs.BulkMbps, leastBulk)
		atMost(t, string(queue)+": the call's ratio", ours.CallP95Ms/theirs.CallP95Ms, 1.1)
		// CoDel drops packets of a call that is still on the main lane, and their repairs come late.
		if !isolated(ours.Sender.Send.Queue) || (queue == link.L4S && ours.Reordered > 0) {
			t.Errorf("%s: the queue is %q, and %d packets came out of order", queue, ours.Sender.Send.Queue, ours.Reordered)
		}
	}
}

func TestOneQueueIsNotTakenForTwo(t *testing.T) {
	for name, change := range map[string]func(*link.Config){
		"fifo":                func(*link.Config) {},
		"codel":               func(c *link.Config) { c.Queue = link.CoDel },
		"a radio":             func(c *link.Config) { c.Radio, _ = link.ParseRadio("lte") },
		"reordering":          func(c *link.Config) { c.Reorder, c.ReorderBy = 0.05, 8*time.Millisecond },
		"a longer main route": func(c *link.Config) { c.Middlebox.DetourPort, c.Middlebox.Detour = MainPort, 12*time.Millisecond },
		"a radio and a longer main route": func(c *link.Config) {
			c.Radio, _ = link.ParseRadio("nr")
			c.Middlebox.DetourPort, c.Middlebox.Detour = MainPort, 4*time.Millisecond
		},
		"a longer second route": func(c *link.Config) { c.Middlebox.DetourPort, c.Middlebox.Detour = CallLanePort, 12*time.Millisecond },
	} {
		s := watch(shortRun(t, link.FIFO).WithLinks(change), func(at Snapshot) {
			if isolated(at.Relay.Send.Queue) || isolated(at.Client.Send.Queue) {
				t.Fatalf("%s: separate queues at %v", name, at.Now)
			}
		})
		ours, before := play(t, s).Down, play(t, withoutLane(s)).Down
		atMost(t, name+": the call's p95", ours.CallP95Ms, 1.1*before.CallP95Ms)
		if name == "fifo" && ours.Sender.Send.Queue != calllane.Shared {
			t.Errorf("a FIFO is %q", ours.Sender.Send.Queue)
		}
	}
}

func TestAChangeOfQueueIsNoticedAndReordersNothing(t *testing.T) {
	const merged, parted, notice = 6 * time.Second, 14 * time.Second, 3 * time.Second
	for _, queue := range []link.Discipline{link.FQCoDel, link.L4S} {
		s := shortRun(t, queue)
		s.Duration, s.Down.Unsorted = 16*time.Second, []link.Span{{From: merged, To: parted}}
		down := play(t, watch(s, func(at Snapshot) {
			settling := at.Now < notice || (at.Now > merged && at.Now < merged+notice) || (at.Now > parted && at.Now < parted+notice)
			if want := at.Now < merged || at.Now > parted; !settling && isolated(at.Relay.Send.Queue) != want {
				t.Fatalf("%s: the queue is %q at %v", queue, at.Relay.Send.Queue, at.Now)
			}
		})).Down
		// FQ-CoDel itself reorders a flow whose packets it starts to sort.
		if queue == link.L4S && down.Reordered > 0 {
			t.Errorf("%s: %d packets came out of order", queue, down.Reordered)
		}
	}
}

// The pace beside such a call makes no queue by itself.
func TestSeparateQueuesAreFoundBesideAnAdaptiveCall(t *testing.T) {
	const start = 2 * time.Second
	var runs, unfound float64
	for _, queue := range []link.Discipline{link.FQCoDel, link.L4S} {
		for _, mbps := range []float64{8, 20} {
			for seed := range uint64(3) {
				s := withQueue(overLTE(t, mbps, mbps, "webrtc-up@2s,upload"), queue)
				s.Seed, s.Warmup, s.Duration = seed+1, start, 10*time.Second
				up := play(t, watch(s, func(at Snapshot) {
					if at.Now > start && !isolated(at.Client.Send.Queue) {
						unfound += 0.1
					}
				})).Up
				if runs++; !isolated(up.Sender.Send.Queue) {
					t.Errorf("%s at %v Mbit/s: the queue is %q", queue, mbps, up.Sender.Send.Queue)
				}
			}
		}
	}
	atMost(t, "the mean seconds until they are found", unfound/runs, 3.5)
}

func TestACallOutlivesANetworkThatMistreatsItsLane(t *testing.T) {
	for _, box := range []link.Middlebox{{ECN: link.BleachesECN}, {ECN: link.SwapsECN}, {ECN: link.MarksAll}, {ECN: link.DropsECN}, {ClosedPort: CallLanePort}} {
		for _, queue := range []link.Discipline{link.FQCoDel, link.L4S} {
			for _, box.From = range []time.Duration{0, 5 * time.Second} {
				name := fmt.Sprintf("%s, %+v", queue, box)
				s := shortRun(t, queue).WithLinks(func(c *link.Config) { c.Middlebox = box })
				down := play(t, s).Down
				if box.From == 0 {
					atLeast(t, name+": the share in time", down.CallInTime, 0.995)
				}
				atMost(t, name+": the longest stall", down.CallWorstMs, 700)
				atLeast(t, name+": the download", down.BulkMbps, 5.5)
				// Where each flow has a queue, the lane needs no marking.
				if want := queue == link.FQCoDel && box.ClosedPort == 0; isolated(down.Sender.Send.Queue) != want {
					t.Errorf("%s: the queue is %q", name, down.Sender.Send.Queue)
				}
			}
		}
	}
}

func TestEachOfTwoLinksHasALane(t *testing.T) {
	s := withQueue(twoLinks(session.Bond, 8, 6, 20*time.Millisecond), link.L4S)
	s.Second.Down.Queue, s.Second.Up.Queue = link.L4S, link.L4S
	s.Warmup, s.Duration = 5*time.Second, 6*time.Second
	ours, before := play(t, s).Down, play(t, withoutLane(s)).Down
	atMost(t, "the call's p95", ours.CallP95Ms, min(before.CallP95Ms-3, 46))
	atLeast(t, "the download", ours.BulkMbps, 0.97*before.BulkMbps)
}

// Its small packets would overtake its large ones by more than a replay window.
func TestAnotherVPNStaysOnTheMainLane(t *testing.T) {
	s := withQueue(overLTE(t, 20, 5, "call,download"), link.L4S)
	s.WorkVPN, s.Duration, s.Loads[0].Mbps = true, 8*time.Second, 0.08
	atMost(t, "the call's p95", play(t, s).Down.CallP95Ms, play(t, withoutLane(s)).Down.CallP95Ms+10)
}

func TestThereIsNoLaneWithoutACall(t *testing.T) {
	s := withQueue(steadyLink(t, 8, "download,chatter"), link.L4S).WithLinks(func(c *link.Config) { c.Middlebox.ClosedPort = CallLanePort })
	s.Duration = 5 * time.Second
	if r := play(t, s); r.Down.CarrierDrops.Filtered+r.Up.CarrierDrops.Filtered > 0 {
		t.Errorf("%d and %d datagrams took the lane", r.Down.CarrierDrops.Filtered, r.Up.CarrierDrops.Filtered)
	}
}

// On a slow link CoDel's drops can pass for random loss. Repairs would then hide from the call that it is too fast.
func TestACallThatFillsItsLaneSeesItsLosses(t *testing.T) {
	for seed := range uint64(8) {
		s := withQueue(overLTE(t, 4, 2.5, "webrtc-down@2s,download"), link.FQCoDel)
		s.Seed, s.Warmup, s.Duration = seed+11, 15*time.Second, 20*time.Second
		ours, theirs := play(t, s).Down, play(t, s.WithoutTunnel(link.FQCoDel)).Down
		atLeast(t, fmt.Sprint("the picture's ratio with seed ", s.Seed), ours.PictureMbps/theirs.PictureMbps, 0.7)
	}
}
