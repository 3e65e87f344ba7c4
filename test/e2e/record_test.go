package e2e

import (
	"math"
	"strings"
	"testing"
	"time"

	"sprouttunnel/internal/lab/link"
	"sprouttunnel/internal/lab/testbed"
	"sprouttunnel/internal/lab/trace"
)

const recordedSeconds = 5

// stepping is a link whose rate changes every 1.5 s.
func stepping(mbps ...float64) link.Config {
	var steps []trace.Step
	for _, rate := range mbps {
		steps = append(steps, trace.Step{Mbps: rate, For: 1500 * time.Millisecond})
	}
	return link.Config{Trace: trace.Steps(steps...), Delay: 20 * time.Millisecond}
}

// worstSecond is a recording's largest relative error in one second, where it
// fits the truth best: the test cannot know at which point of it recording began.
func worstSecond(got, truth *trace.Trace) float64 {
	best := math.Inf(1)
	for origin := time.Duration(0); origin < truth.Period(); origin += 2 * time.Millisecond {
		var worst float64
		for at := time.Duration(0); at < recordedSeconds*time.Second; at += time.Second {
			worst = max(worst, math.Abs(got.Mbps(at, at+time.Second)/truth.Mbps(origin+at, origin+at+time.Second)-1))
		}
		best = min(best, worst)
	}
	return best
}

// recordsTruly records the link. The emulator runs in real time, so a busy
// machine can make the link itself untrue, so it tries until the other tests have eased off.
func (w *world) recordsTruly(down, up link.Config, args ...string) {
	w.t.Helper()
	read := func(path string) *trace.Trace {
		t, err := trace.Read(strings.NewReader(w.laptop.read(path)))
		must(w.t, err)
		return t
	}
	for deadline := time.Now().Add(2 * waitTimeout); time.Now().Before(deadline); {
		must(w.t, w.link.Reset(down, up))
		out := w.laptop.sprouttunnel(append([]string{"record", "/run/link", "--force", "--duration", (recordedSeconds * time.Second).String()}, args...)...)
		downError, upError := worstSecond(read("/run/link.down"), down.Trace), worstSecond(read("/run/link.up"), up.Trace)
		w.t.Logf("%sthe worst second is off by %.1f%% down and %.1f%% up", out, 100*downError, 100*upError)
		if max(downError, upError) <= 0.05 {
			return
		}
	}
	w.t.Error("no recording was within 5% in every second")
}

func TestRecordBesideTheTunnel(t *testing.T) {
	w := connectedWorld(t)
	w.recordsTruly(stepping(4, 5, 3.5), stepping(2, 1.5, 2.2))
	w.laptop.reaches(server4)
	if n := strings.Count(w.relay.daemon.Log(), "peer connected"); n != 1 {
		t.Errorf("the tunnel connected %d times", n)
	}
}

func TestRecordWithAFeedbackInterface(t *testing.T) {
	w := newWorld(t)
	must(t, testbed.Veth(w.laptop.Port("wlan0", "192.168.50.2/24"), w.relay.Port("lan0", "192.168.50.1/24")))
	must(t, w.laptop.Sysctl("net/ipv4/conf/wlan0/rp_filter", "2"))
	w.configure()
	w.relay.start()
	w.recordsTruly(stepping(1, 8, 2), stepping(4, 1, 2), "--interface", "eth0", "--feedback-interface", "wlan0")
}

func TestInterruptedRecordingIsKept(t *testing.T) {
	w := newWorld(t)
	w.configure()
	w.relay.start()
	must(t, w.link.Reset(steady(2), steady(1)))
	record, err := w.laptop.Start(binary, "record", "/run/link", "--duration", "1h", "--max-data", "20MB")
	must(t, err)
	eventually(t, "record shows its progress", func() bool { return strings.Contains(record.Log(), "queued") })
	must(t, record.Stop())
	t.Log(record.Log())
	down, err := trace.Read(strings.NewReader(w.laptop.read("/run/link.down")))
	must(t, err)
	if down.Period() < 4*time.Second || !strings.Contains(record.Log(), "up to 20 MB") {
		t.Errorf("it kept %v", down.Period())
	}
}
