package notify

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/godbus/dbus/v5"

	"sprouttunnel/internal/api"
	"sprouttunnel/internal/status"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// startBus runs a bus of the test's own, which can start no service, and returns a way to connect.
func startBus(t *testing.T) (connect func() *dbus.Conn) {
	if _, err := exec.LookPath("dbus-daemon"); err != nil && os.Getenv("CI") != "true" {
		t.Skip(err)
	}
	dir, err := os.MkdirTemp("", "bus") // A socket's path must be short.
	must(t, err)
	t.Cleanup(func() { _ = os.RemoveAll(dir) })
	file := filepath.Join(dir, "bus.conf")
	must(t, os.WriteFile(file, []byte(`<busconfig><listen>unix:path=`+dir+`/bus</listen>
<policy context="default"><allow own="*"/><allow send_destination="*"/><allow receive_sender="*"/></policy></busconfig>`), 0o600))
	daemon := exec.CommandContext(t.Context(), "dbus-daemon", "--nofork", "--print-address", "--config-file", file)
	out, err := daemon.StdoutPipe()
	must(t, err)
	must(t, daemon.Start())
	t.Cleanup(func() { _ = daemon.Wait() })
	address, err := bufio.NewReader(out).ReadString('\n')
	must(t, err)
	return func() *dbus.Conn {
		conn, err := dbus.Connect(strings.TrimSpace(address))
		must(t, err)
		t.Cleanup(func() { _ = conn.Close() })
		return conn
	}
}

// A server plays the desktop, and writes down each call.
type server struct {
	mu     sync.Mutex
	calls  []string
	lastID uint32
}

func (*server) GetCapabilities() ([]string, *dbus.Error) { return []string{"body", "body-markup"}, nil }

func (s *server) Notify(_ string, id uint32, _, summary, body string, _ []string, hints map[string]dbus.Variant, _ int32) (uint32, *dbus.Error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if id == 0 {
		s.lastID++
		id = s.lastID
	}
	s.calls = append(s.calls, fmt.Sprintf("%d, urgency %d: %s: %s", id, hints["urgency"].Value(), summary, body))
	return id, nil
}

func (s *server) CloseNotification(id uint32) *dbus.Error {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.calls = append(s.calls, fmt.Sprint("close ", id))
	return nil
}

func (s *server) join(t *testing.T, bus *dbus.Conn) {
	must(t, bus.Export(s, serverPath, serverName))
	_, err := bus.RequestName(serverName, dbus.NameFlagDoNotQueue)
	must(t, err)
}

// A step is a snapshot that lasts for some polls, or no daemon if it is nil.
type step struct {
	snapshot *status.Snapshot
	polls    int
}

// client is connected on a link, of which usb0 is metered, and then changed.
func client(link string, changes ...func(*status.Snapshot)) *status.Snapshot {
	s := &status.Snapshot{Role: status.RoleClient, Peers: []status.Peer{{
		State: status.StateConnected, Paths: []status.Path{{Name: link, State: status.PathActive, Metered: link == "usb0"}},
	}}}
	for _, change := range changes {
		change(s)
	}
	return s
}

func lost(s *status.Snapshot) {
	s.Peers[0].State, s.Peers[0].Reason = status.StateConnecting, "<a href='x'>refused</a>\x1b"
}
func paused(s *status.Snapshot) { s.PausedSeconds = 60 }
func direct(s *status.Snapshot) { s.Direct = true }
func portal(s *status.Snapshot) {
	s.Portals = []status.Portal{{Link: "wlan0", SignIn: "http://portal.example/"}}
}

func plan(state string, used uint64) func(*status.Snapshot) {
	return func(s *status.Snapshot) {
		s.DataPlans = []status.DataPlan{{Name: "phone", Links: []string{"usb0"}, State: state, UsedBytes: used, CapBytes: 100, AtCap: "calls"}}
	}
}

// play runs the notifier through the steps, and calls before ahead of each poll.
func play(t *testing.T, bus *dbus.Conn, steps []step, before func(poll int)) (log string) {
	var snapshots []*status.Snapshot
	for _, s := range steps {
		snapshots = append(snapshots, slices.Repeat([]*status.Snapshot{s.snapshot}, s.polls)...)
	}
	ctx, stop := context.WithCancel(t.Context())
	defer stop()
	ticks, start, poll := make(chan time.Time, 1), time.Now(), 0
	var out strings.Builder
	must(t, Run(ctx, bus, func() (status.Snapshot, error) {
		if poll == len(snapshots) {
			stop()
			return status.Snapshot{}, ctx.Err()
		}
		before(poll)
		s := snapshots[poll]
		poll++
		if ticks <- start.Add(time.Duration(poll) * PollInterval); s == nil {
			return status.Snapshot{}, api.ErrNotRunning
		}
		return *s, nil
	}, ticks, &out))
	return out.String()
}

func TestNotifications(t *testing.T) {
	const long = 30
	wifi, phone := client("wlan0"), client("usb0", plan(status.PlanOK, 10))
	for name, c := range map[string]struct {
		steps []step
		want  []string
	}{
		"a boot, a stall and a restart": {[]step{{nil, long}, {client("wlan0", lost), 2}, {wifi, 1}, {client("wlan0", lost), 4}, {wifi, 1}, {nil, 2}, {wifi, 1}}, nil},
		"a lost relay": {
			[]step{{wifi, 1}, {client("wlan0", lost), long}, {wifi, long}, {client("wlan0", lost), 2}, {wifi, 1}},
			[]string{"1, urgency 1: The relay does not answer: &lt;a href='x'&gt;refused&lt;/a&gt;\ufffd", "1, urgency 1: The tunnel is back"},
		},
		"a stopped daemon": {[]step{{wifi, 1}, {nil, long}}, []string{"1, urgency 1: SproutTunnel has stopped"}},
		"going direct": {
			[]step{{wifi, 1}, {client("wlan0", direct), 1}, {client("wlan0", lost, direct), long}, {wifi, 1}},
			[]string{"1, urgency 2: The relay is down, so traffic goes out directly", "1, urgency 1: The tunnel is back"},
		},
		"a portal": {
			[]step{{client("wlan0", lost, portal), long}, {client("wlan0", lost, portal, paused), long}, {client("wlan0", lost), 1}, {wifi, 1}},
			[]string{"1, urgency 1: wlan0 wants you to sign in: Run “sprouttunnel pause”, then open any http:// page in a browser.", "close 1", "2, urgency 1: The tunnel is paused", "close 2"},
		},
		"a pause with no portal": {[]step{{wifi, 1}, {client("wlan0", paused), long}, {wifi, 1}}, []string{"1, urgency 1: The tunnel is paused", "close 1"}},
		"a start on the phone":   {[]step{{phone, long}}, nil},
		"a link that flaps": {
			[]step{{wifi, 1}, {phone, long}, {wifi, 1}, {phone, 1}, {wifi, int(meteredQuiet / PollInterval)}, {phone, 1}},
			[]string{"1, urgency 1: Now on usb0, which is metered: 10 B of 100 B", "close 1", "2, urgency 1: Now on usb0"},
		},
		"a month's data, with a restart": {
			[]step{{client("usb0", plan(status.PlanNear, 80)), 1}, {nil, 1}, {client("usb0", plan(status.PlanNear, 90)), 1}, {client("usb0", plan(status.PlanReached, 100)), long}, {phone, 1}},
			[]string{"1, urgency 1: phone is near its data cap: 80 B of 100 B", "1, urgency 2: phone has reached its data cap", "close 1"},
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			connect, desktop := startBus(t), new(server)
			desktop.join(t, connect())
			play(t, connect(), c.steps, func(int) {})
			desktop.mu.Lock()
			defer desktop.mu.Unlock()
			if !slices.EqualFunc(desktop.calls, c.want, strings.HasPrefix) {
				t.Errorf("got %q\nwant %q", desktop.calls, c.want)
			}
		})
	}
}

func TestANoticeWaitsForTheDesktop(t *testing.T) {
	connect, desktop := startBus(t), new(server)
	log := play(t, connect(), []step{{client("wlan0", portal), 6}}, func(poll int) {
		if poll == 3 {
			desktop.join(t, connect())
		}
	})
	desktop.mu.Lock()
	defer desktop.mu.Unlock()
	if len(desktop.calls) != 1 || strings.Count(log, "takes no notification") != 1 {
		t.Errorf("got %q, and logged %q", desktop.calls, log)
	}
}

func TestItEndsWhenWaitingCannotHelp(t *testing.T) {
	bus := startBus(t)()
	run := func(s status.Snapshot, err error) error {
		return Run(t.Context(), bus, func() (status.Snapshot, error) { return s, err }, nil, t.Output())
	}
	if err := run(status.Snapshot{}, api.ErrDenied); !errors.Is(err, api.ErrDenied) {
		t.Errorf("for a user outside the group: %v", err)
	}
	if err := run(status.Snapshot{Role: status.RoleRelay}, nil); err == nil {
		t.Error("it watches a relay")
	}
	must(t, bus.Close())
	if err := run(*client("wlan0"), nil); err == nil {
		t.Error("it outlives the bus")
	}
}
