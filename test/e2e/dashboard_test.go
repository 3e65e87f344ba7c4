package e2e

import (
	"fmt"
	"io"
	"net/url"
	"os"
	"strings"
	"testing"

	"sprouttunnel/config"
	"sprouttunnel/internal/lab/testbed"
)

// askDashboard returns a running dashboard's answer to an operation. test/browser has the page's tests.
func (m *machine) askDashboard(dashboard *testbed.Process, operation string) string {
	m.t.Helper()
	eventually(m.t, "the dashboard prints its address", func() bool { return strings.Contains(dashboard.Output(), "\n") })
	address, err := url.Parse(strings.TrimSpace(dashboard.Output()))
	must(m.t, err)
	conn, err := m.Dial(within(m.t, waitTimeout), "tcp", address.Host)
	must(m.t, err)
	defer conn.Close()
	fmt.Fprintf(conn, "POST /%s/api/%s HTTP/1.0\r\nHost: %s\r\nContent-Length: 2\r\n\r\n{}", address.Query().Get("token"), operation, address.Host)
	answer, err := io.ReadAll(conn)
	must(m.t, err)
	return string(answer)
}

func TestTheDashboardRunsAsItsUser(t *testing.T) {
	w := newWorld(t)
	w.configure()
	w.laptop.addUsers()
	w.connect()
	for _, command := range []string{"dashboard", "history"} {
		if output, succeeded := w.laptop.attemptAs(outsider, command); succeeded || !strings.Contains(output, "usermod -aG sprouttunnel") {
			t.Errorf("an outsider's %s said:\n%s", command, output)
		}
	}
	output, _ := w.laptop.attemptAs(member, "history", "--config", config.DefaultPath)
	saysAll(t, output, "The tunnel started.")

	asMember, err := w.laptop.Start("setpriv", append(member[:len(member):len(member)], "/var/lib/program", "dashboard")...)
	must(t, err)
	saysAll(t, w.laptop.askDashboard(asMember, "history"), `"kind":"started"`)

	underSudo, err := w.laptop.StartWithEnv([]string{"SUDO_UID=1002", "SUDO_GID=1002"}, binary, "dashboard", "--config", config.DefaultPath)
	must(t, err)
	saysAll(t, w.laptop.askDashboard(underSudo, "status"), `"state":"connected"`)
	credentials, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", underSudo.PID()))
	must(t, err)
	saysAll(t, string(credentials), "Uid:\t1002\t1002\t1002\t1002", "CapEff:\t0000000000000000")
	must(t, underSudo.Stop())
}
