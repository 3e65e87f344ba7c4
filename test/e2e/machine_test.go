package e2e

import (
	"net/netip"
	"os"
	"regexp"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/google/nftables"
	"github.com/vishvananda/netlink"

	"sprouttunnel/config"
	"sprouttunnel/internal/api"
	"sprouttunnel/internal/lab/testbed"
	"sprouttunnel/internal/status"
)

// A machine is a host whose methods fail the test in place of returning errors.
type machine struct {
	*testbed.Host
	t *testing.T
	// binary is the program that the machine runs.
	binary string
	// env is added to the environment of the daemon.
	env []string
	// daemon is the latest that launch started.
	daemon *testbed.Process
	former []*testbed.Process
}

func (m *machine) finish() {
	m.Close()
	if m.daemon == nil {
		return
	}
	for _, p := range append(m.former, m.daemon) {
		if log := p.Log(); strings.Contains(log, "\ngoroutine ") || strings.Contains(log, "DATA RACE") {
			m.t.Errorf("the daemon on %s crashed", m.Name)
		}
		if m.t.Failed() {
			m.t.Logf("log of %s:\n%s", m.Name, p.Log())
		}
	}
}

func (m *machine) defaultRoutes(nextHop4, nextHop6 string) {
	m.t.Helper()
	must(m.t, m.Route("0.0.0.0/0", nextHop4))
	must(m.t, m.Route("::/0", nextHop6))
}

// dropDefaultRoute removes the main table's default route of one family.
func (m *machine) dropDefaultRoute(family int) {
	m.t.Helper()
	routes, err := m.Netlink.RouteList(nil, family)
	must(m.t, err)
	for _, route := range routes {
		if bits, _ := route.Dst.Mask.Size(); bits == 0 {
			must(m.t, m.Netlink.RouteDel(&netlink.Route{Dst: route.Dst, LinkIndex: route.LinkIndex, Scope: route.Scope}))
		}
	}
}

// changeNftables runs one transaction.
func (m *machine) changeNftables(change func(*nftables.Conn)) {
	m.t.Helper()
	must(m.t, m.Do(func() error {
		conn := new(nftables.Conn)
		change(conn)
		return conn.Flush()
	}))
}

// launch starts the daemon and does not wait for it.
func (m *machine) launch(args ...string) {
	m.t.Helper()
	daemon, err := m.StartWithEnv(m.env, m.binary, append([]string{"run"}, args...)...)
	must(m.t, err)
	if m.daemon != nil {
		m.former = append(m.former, m.daemon)
	}
	m.daemon = daemon
}

// start starts the daemon and waits until it has set the host up.
func (m *machine) start(args ...string) {
	m.t.Helper()
	m.launch(args...)
	eventually(m.t, "the daemon on "+m.Name+" answers", func() bool {
		m.t.Helper()
		select {
		case <-m.daemon.Done():
			m.t.Fatalf("the daemon on %s ended: %v", m.Name, m.daemon.Wait(m.t.Context()))
		default:
		}
		_, err := m.fetchStatus()
		return err == nil
	})
}

// stop ends the daemon with SIGTERM, and expects success.
func (m *machine) stop() {
	m.t.Helper()
	must(m.t, m.daemon.Stop())
}

// logs waits for some text in the daemon's log.
func (m *machine) logs(text string) {
	m.t.Helper()
	eventually(m.t, m.Name+" logs "+text, func() bool { return strings.Contains(m.daemon.Log(), text) })
}

// sprouttunnel runs a command that must succeed, and returns its standard output.
func (m *machine) sprouttunnel(args ...string) string {
	m.t.Helper()
	out, err := m.Run(within(m.t, waitTimeout), m.binary, args...)
	must(m.t, err)
	return out
}

// attempt runs a command that may fail, and returns all that it printed.
func (m *machine) attempt(args ...string) (output string, succeeded bool) {
	m.t.Helper()
	p, err := m.StartWithEnv(m.env, m.binary, args...)
	must(m.t, err)
	err = p.Wait(within(m.t, waitTimeout))
	return p.Output() + p.Log(), err == nil
}

// freshKey returns a new key, written as TOML.
func (m *machine) freshKey() string {
	return strconv.Quote(strings.TrimSpace(m.sprouttunnel("genkey")))
}

func (m *machine) status() status.Snapshot {
	m.t.Helper()
	snapshot, err := m.fetchStatus()
	must(m.t, err)
	return snapshot
}

// fetchStatus asks the daemon directly. Tests poll it, and a process for each
// poll would take most of their processor time.
func (m *machine) fetchStatus() (snapshot status.Snapshot, err error) {
	ctx := within(m.t, waitTimeout)
	err = m.Do(func() error {
		daemon, err := api.Find(ctx)
		if err == nil {
			snapshot, err = daemon.Status(ctx)
		}
		return err
	})
	return snapshot, err
}

// peer is the status of a client's relay, or of a relay's first client.
func (m *machine) peer() status.Peer {
	m.t.Helper()
	peers := m.status().Peers
	if len(peers) == 0 {
		m.t.Fatalf("%s has no peer", m.Name)
	}
	return peers[0]
}

func (m *machine) read(path string) string {
	m.t.Helper()
	data, err := m.ReadFile(path)
	must(m.t, err)
	return string(data)
}

func (m *machine) write(path, text string) {
	m.t.Helper()
	must(m.t, m.WriteFile(path, []byte(text)))
}

// replaceFile writes a file by renaming, as network managers do.
func (m *machine) replaceFile(path, text string) {
	m.t.Helper()
	m.write(path+".new", text)
	must(m.t, m.Do(func() error { return os.Rename(path+".new", path) }))
}

func (m *machine) sysctlValue(name string) string {
	m.t.Helper()
	return strings.TrimSpace(m.read("/proc/sys/" + name))
}

// config is the machine's file, parsed.
func (m *machine) config() (c *config.Config) {
	m.t.Helper()
	must(m.t, m.Do(func() (err error) {
		c, err = config.Load(config.DefaultPath)
		return err
	}))
	return c
}

// set gives a key of the machine's file a value, written as TOML. It replaces
// the first line that sets the key, commented out or not, or else adds the key
// at the top level.
func (m *machine) set(key, value string) {
	m.t.Helper()
	text, line := m.read(config.DefaultPath), key+" = "+value
	for _, prefix := range []string{"", "# ?"} {
		if at := regexp.MustCompile(`(?m)^` + prefix + key + ` *=.*$`).FindStringIndex(text); at != nil {
			m.write(config.DefaultPath, text[:at[0]]+line+text[at[1]:])
			return
		}
	}
	m.write(config.DefaultPath, line+"\n"+text)
}

// setExpert adds a key of the [client] table that generated files do not mention.
func (m *machine) setExpert(key, value string) {
	m.t.Helper()
	m.write(config.DefaultPath, strings.Replace(m.read(config.DefaultPath), "[client]\n", "[client]\n"+key+" = "+value+"\n", 1))
}

// inner returns the machine's tunnel addresses.
func (m *machine) inner() (v4, v6 netip.Addr) {
	m.t.Helper()
	for _, prefix := range m.config().Addresses {
		if prefix.Addr().Is4() {
			v4 = prefix.Addr()
		} else {
			v6 = prefix.Addr()
		}
	}
	return v4, v6
}

// reaches waits until each address answers a ping.
func (m *machine) reaches(addresses ...netip.Addr) {
	m.t.Helper()
	for _, address := range addresses {
		must(m.t, m.Ping(within(m.t, waitTimeout), address, 56))
	}
}

// cannotReach checks that ten pings to each address go unanswered. Show as well
// that something else gets through, or this proves little.
func (m *machine) cannotReach(addresses ...netip.Addr) {
	m.t.Helper()
	for _, address := range addresses {
		if m.Ping(within(m.t, 500*time.Millisecond), address, 56) == nil {
			m.t.Errorf("%s reaches %s", m.Name, address)
		}
	}
}
