package history

import (
	"context"
	"encoding/json"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"go.uber.org/zap"
	"go.uber.org/zap/zaptest/observer"

	"sprouttunnel/internal/status"
)

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func saysAll(t *testing.T, text string, wants ...string) {
	t.Helper()
	text = strings.Join(strings.Fields(text), " ")
	for _, want := range wants {
		if !strings.Contains(text, want) {
			t.Errorf("%q is missing from:\n%s", want, text)
		}
	}
}

// A rig is a Recorder in virtual time, with a daemon whose snapshots the test writes.
// The test runs halfway between samples.
type rig struct {
	*Recorder
	t    *testing.T
	path string
	logs *observer.ObservedLogs
	stop func()

	mu        sync.Mutex
	daemon    status.Snapshot
	snapshots int
	callAge   float64
}

func inRig(t *testing.T, daemon status.Snapshot, test func(*rig)) {
	t.Parallel()
	synctest.Test(t, func(t *testing.T) {
		r := &rig{t: t, path: filepath.Join(t.TempDir(), "state", "history.db"), daemon: daemon}
		r.start()
		defer func() { r.stop() }()
		time.Sleep(500 * time.Millisecond)
		test(r)
	})
}

func laptop() status.Snapshot {
	return status.Snapshot{Role: status.RoleClient, Interface: "sprout0", Peers: []status.Peer{{
		Name: "relay", State: status.StateConnected, Endpoint: "203.0.113.7:51900", RTTSeconds: 0.05, Drops: map[string]uint64{},
		Paths: []status.Path{{Name: "usb0", State: "active", Endpoint: "203.0.113.7:51900", RTTSeconds: 0.05, MinRTTSeconds: 0.04}},
	}}, Drops: map[string]uint64{}}
}

func (r *rig) start() {
	core, logs := observer.New(zap.InfoLevel)
	r.Recorder, r.logs = NewRecorder(r.path, true, r.snapshot, zap.New(core)), logs
	ctx, cancel := context.WithCancel(context.Background())
	done := make(chan struct{})
	go func(recorder *Recorder) { defer close(done); recorder.Run(ctx) }(r.Recorder)
	r.stop = func() { cancel(); <-done }
	synctest.Wait()
}

// kill stops the recorder with no last write.
func (r *rig) kill() {
	r.SetEnabled(false)
	r.stop()
}

func (r *rig) snapshot() (s status.Snapshot) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.snapshots++
	text, err := json.Marshal(r.daemon)
	if err == nil {
		err = json.Unmarshal(text, &s)
	}
	if err != nil {
		r.t.Error(err)
	}
	return s
}

// step changes the daemon, and lets a second pass.
func (r *rig) step(change func(*status.Snapshot, *status.Peer)) {
	r.mu.Lock()
	change(&r.daemon, &r.daemon.Peers[0])
	r.daemon.UptimeSeconds++
	r.mu.Unlock()
	r.Wake()
	time.Sleep(time.Second)
}

// A condition alters one second, in which a call sends 50 packets each way on the first path.
type condition func(s *status.Snapshot, p *status.Peer, link *status.Path)

func fine(*status.Snapshot, *status.Peer, *status.Path) {}

func carry(link *status.Path, packets uint64) {
	for _, d := range []*status.Direction{&link.Send, &link.Receive} {
		*d = status.Direction{
			Bytes: d.Bytes + 250*packets, Packets: d.Packets + packets, LostBytes: d.LostBytes,
			ForecastBitsPerSecond: 5e6, QueueDelaySeconds: 0.01, PeakQueueDelaySeconds: 0.03,
		}
	}
}

func (r *rig) talk(seconds int, c condition) {
	for range seconds {
		r.callAge++
		r.step(func(s *status.Snapshot, p *status.Peer) {
			p.Conversations = []status.Conversation{{Protocol: "udp", Remote: "198.51.100.9:3478", CallSeconds: r.callAge}}
			carry(&p.Paths[0], 50)
			c(s, p, &p.Paths[0])
			p.Send, p.Receive = p.Paths[0].Send, p.Paths[0].Receive
			for _, other := range p.Paths[1:] {
				p.Send.Bytes, p.Receive.Bytes = p.Send.Bytes+other.Send.Bytes, p.Receive.Bytes+other.Receive.Bytes
				p.Send.Packets, p.Receive.Packets = p.Send.Packets+other.Send.Packets, p.Receive.Packets+other.Receive.Packets
			}
		})
	}
}

func (r *rig) hangUp() {
	r.callAge = 0
	r.step(func(_ *status.Snapshot, p *status.Peer) { p.Conversations = nil })
	time.Sleep(20 * time.Second)
}

func (r *rig) report(age time.Duration, points int) Report {
	r.t.Helper()
	report, err := r.Report(r.t.Context(), Request{Since: time.Now().Add(-age), Points: points})
	must(r.t, err)
	return report
}

func text(t *testing.T, r Report) string {
	var out strings.Builder
	must(t, WriteText(&out, r, time.UTC))
	return out.String()
}
