package e2e

import (
	"os"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/godbus/dbus/v5"

	"sprouttunnel/config"
	"sprouttunnel/internal/api"
	"sprouttunnel/internal/doctor"
	"sprouttunnel/internal/lab/testbed"
)

// A user is the arguments with which setpriv becomes someone.
type user []string

var (
	member = user{"--reuid=1000", "--regid=1000", "--groups=27,990"}
	// newMember is in /etc/group, but has not logged in since.
	newMember = user{"--reuid=1001", "--regid=1001", "--clear-groups"}
	outsider  = user{"--reuid=1002", "--regid=1002", "--groups=27"}
)

// addUsers makes the group, as the package does, and puts the program where anyone can run it.
func (m *machine) addUsers() {
	m.t.Helper()
	if ids, _ := os.ReadFile("/proc/self/uid_map"); strings.HasSuffix(strings.TrimSpace(string(ids)), " 1") {
		m.t.Skip("this user namespace has only one user; run as root")
	}
	m.write("/etc/passwd", "root:x:0:0::/:\nmember:x:1000:1000::/:\nnew:x:1001:1001::/:\noutsider:x:1002:1002::/:\n")
	m.write("/etc/group", "root:x:0:\nsprouttunnel:x:990:new\n")
	program, err := os.ReadFile(m.binary)
	must(m.t, err)
	must(m.t, m.Do(func() error { return os.WriteFile("/var/lib/program", program, 0o755) }))
}

// attemptAs is attempt for a user other than root.
func (m *machine) attemptAs(u user, args ...string) (output string, succeeded bool) {
	m.t.Helper()
	p, err := m.StartWithEnv(m.env, "setpriv", slices.Concat(u, user{"/var/lib/program"}, args)...)
	must(m.t, err)
	err = p.Wait(within(m.t, waitTimeout))
	return p.Output() + p.Log(), err == nil
}

func TestMembersOfTheGroupNeedNoSudo(t *testing.T) {
	w := newWorld(t)
	w.configure()
	w.laptop.set("kill_switch", "true")
	w.laptop.addUsers()
	w.connect()
	for _, c := range []struct {
		who      user
		command  string
		succeeds bool
		says     string
	}{
		{member, "status", true, "relay: connected"},
		{newMember, "status --config " + config.DefaultPath, true, "relay: connected"},
		{member, "status --config /etc/sprouttunnel/other.toml", false, "not running from"},
		{member, "status --line", true, "eth0 ↓"},
		{member, "history --config " + config.DefaultPath, true, "History of sprout0"},
		{outsider, "history", false, "usermod -aG sprouttunnel"},
		{outsider, "status --line", false, "usermod -aG sprouttunnel"},
		{member, "check", false, "permission denied"},
		{member, "pause 16m", false, "use sudo"},
		{member, "pause 15m --config " + config.DefaultPath, true, "Paused"},
		{outsider, "resume", false, "usermod -aG sprouttunnel"},
		{member, "resume", true, "Resumed"},
		{outsider, "status", false, "usermod -aG sprouttunnel"},
		{outsider, "status --config " + config.DefaultPath, false, "usermod -aG sprouttunnel"},
		{outsider, "pause", false, "usermod -aG sprouttunnel"},
	} {
		if output, succeeded := w.laptop.attemptAs(c.who, strings.Fields(c.command)...); succeeded != c.succeeds || !strings.Contains(output, c.says) {
			t.Errorf("%v: %s succeeded: %v, and said:\n%s", c.who, c.command, succeeded, output)
		}
	}
	if w.laptop.status().PausedSeconds > 0 {
		t.Error("the outsider paused the tunnel")
	}
	saysAll(t, w.laptop.sprouttunnel("pause", "2h"), "Paused")
	w.laptop.stop()
	if output, succeeded := w.laptop.attemptAs(member, "status", "--line"); output != "off\n" || !succeeded {
		t.Errorf("with no daemon, a status bar gets %q", output)
	}
}

// ask calls an endpoint of the machine's daemon, as root.
func ask[Request, Answer any](m *machine, e api.Endpoint[Request, Answer], request Request) (answer Answer, err error) {
	err = m.Do(func() (err error) {
		answer, err = e.Call(within(m.t, waitTimeout), api.ForInterface(config.DefaultInterface), request)
		return err
	})
	return answer, err
}

func TestTheLocalAPITunesAndExaminesTheDaemon(t *testing.T) {
	w := connectedWorld(t)
	w.laptop.set("kill_switch", "true") // Tuning must not apply an edit.
	inForce, err := ask(w.laptop, api.Tune, api.Tuning{Profile: "latency", Multipath: "bond"})
	must(t, err)
	eventually(t, "both ends have the profile", func() bool { return w.relay.peer().Profile == "latency" && w.laptop.peer().Profile == "latency" })
	if inForce.Multipath != "bond" || w.laptop.status().KillSwitch {
		t.Errorf("in force: %+v, and %+v", inForce, w.laptop.status())
	}
	for _, bad := range []api.Tuning{{Profile: "fast"}, {Multipath: "both"}} {
		if _, err := ask(w.laptop, api.Tune, bad); err == nil || !strings.Contains(err.Error(), strconv.Quote(bad.Profile+bad.Multipath)) {
			t.Errorf("%+v: %v", bad, err)
		}
	}
	w.laptop.reaches(server4)

	findings, err := ask(w.relay, doctor.Findings, api.None{})
	must(t, err)
	var lines string
	for _, f := range findings {
		lines += f.Level + " " + f.Check + " " + f.What + "\n"
	}
	saysAll(t, lines, "ok daemon running on sprout0", "ok forwarding on")
}

// A desktop takes notifications on a session bus.
type desktop chan string

func (desktop) GetCapabilities() ([]string, *dbus.Error) { return []string{"body"}, nil }

func (d desktop) Notify(_ string, _ uint32, _, summary, _ string, _ []string, _ map[string]dbus.Variant, _ int32) (uint32, *dbus.Error) {
	d <- summary
	return 1, nil
}

// startDesktop runs a session bus in the machine, for any of its users.
func (m *machine) startDesktop() (d desktop, env string) {
	const address = "unix:path=/run/session-bus"
	m.write("/run/bus.conf", `<busconfig><listen>`+address+`</listen><policy context="default">
<allow user="*"/><allow own="*"/><allow send_destination="*"/><allow receive_sender="*"/></policy></busconfig>`)
	_, err := m.Start(installed(m.t, "dbus-daemon"), "--nofork", "--config-file", "/run/bus.conf")
	must(m.t, err)
	var bus *dbus.Conn
	eventually(m.t, "the bus answers", func() bool {
		return m.Do(func() (err error) { bus, err = dbus.Connect(address); return err }) == nil
	})
	m.t.Cleanup(func() { _ = bus.Close() })
	d = make(desktop, 10)
	must(m.t, bus.Export(d, "/org/freedesktop/Notifications", "org.freedesktop.Notifications"))
	_, err = bus.RequestName("org.freedesktop.Notifications", 0)
	must(m.t, err)
	return d, "DBUS_SESSION_BUS_ADDRESS=" + address
}

func TestAMemberIsNotifiedOfTheDataCap(t *testing.T) {
	w := newWorld(t)
	w.configure()
	w.laptop.addDataPlan("eth0", `cap = "1 MB"`)
	w.laptop.addUsers()
	screen, env := w.laptop.startDesktop()
	notifier, err := w.laptop.StartWithEnv([]string{env}, "setpriv", slices.Concat(member, user{"/var/lib/program", "notify"})...)
	must(t, err)
	eventually(t, "the notifier waits for the daemon", func() bool { return strings.Contains(notifier.Log(), "not running") })
	w.connect()
	w.transfer(w.route(server4), testbed.Down)
	eventually(t, "the desktop is told", func() bool { return len(screen) > 0 && <-screen == "eth0 has reached its data cap" })
	must(t, notifier.Stop())
}
