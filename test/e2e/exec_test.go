package e2e

import (
	"fmt"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"sprouttunnel/internal/lab/testbed"
	"sprouttunnel/internal/packet"
	"sprouttunnel/internal/program"
)

// A shell starts commands in a cgroup that belongs to the member, as a desktop's terminal does.
type shell struct {
	*machine
	cgroup string
}

// addShell shows the machine the cgroups, and makes one below the test's own.
func (m *machine) addShell() shell {
	m.t.Helper()
	installed(m.t, "bash")
	m.addUsers()
	root, err := program.Root()
	own, _ := os.ReadFile("/proc/self/cgroup")
	_, path, _ := strings.Cut(string(own), "0::")
	dir := ""
	if err == nil {
		dir, err = os.MkdirTemp(filepath.Join(root, strings.TrimSpace(path)), "sprouttunnel-test-")
	}
	if err != nil {
		m.t.Skip("cannot make a cgroup:", err)
	}
	m.t.Cleanup(func() {
		m.Close()
		eventually(m.t, "the test's cgroups go", func() bool {
			children, _ := filepath.Glob(dir + "/*/cgroup.procs")
			for _, child := range children {
				_ = unix.Rmdir(filepath.Dir(child))
			}
			return unix.Rmdir(dir) == nil
		})
	})
	must(m.t, os.Chmod(dir, 0o755))
	must(m.t, os.Chown(dir, 1000, 1000))
	must(m.t, os.Chown(dir+"/cgroup.procs", 1000, 1000))
	tree, err := unix.OpenTree(unix.AT_FDCWD, root, unix.OPEN_TREE_CLONE|unix.OPEN_TREE_CLOEXEC)
	must(m.t, err)
	defer unix.Close(tree)
	must(m.t, m.Do(func() error {
		return unix.MoveMount(tree, "", unix.AT_FDCWD, "/sys/fs/cgroup", unix.MOVE_MOUNT_F_EMPTY_PATH)
	}))
	return shell{m, "/sys/fs/cgroup" + strings.TrimPrefix(dir, root)}
}

var superuser = user{"--reuid=0"}

// exec starts `sprouttunnel exec` on a script.
func (s shell) exec(u user, flag, script string) *testbed.Process {
	s.t.Helper()
	p, err := s.Start("bash", slices.Concat([]string{"-c", `echo 0 >"$0/cgroup.procs" && exec setpriv "$@"`, s.cgroup}, u,
		[]string{"/var/lib/program", "exec", flag, "--", "bash", "-c", script})...)
	must(s.t, err)
	return p
}

// says returns all that a script prints, and why it failed.
func (s shell) says(u user, flag, script string) string {
	s.t.Helper()
	p := s.exec(u, flag, script)
	err := p.Wait(within(s.t, waitTimeout))
	return fmt.Sprint(p.Output(), err)
}

// askMirror is a command whose child prints the address that a mirror sees.
func askMirror(mirror netip.Addr) string {
	return fmt.Sprintf("head -n1 </dev/tcp/%s/%d; ", mirror, mirrorPort)
}

func TestACommandRunsOutsideTheTunnel(t *testing.T) {
	withAndWithoutKillSwitch(t, func(t *testing.T, w *world, killSwitch bool) {
		w.addWitness()
		hotspot, _ := w.addResolvers()
		hotspot.Set("outside.test", hotspot4)
		must(t, w.laptop.Sysctl("net/ipv4/conf/all/rp_filter", "1"))
		sh := w.laptop.addShell()
		before := w.laptop.state()
		w.connect()
		who, id := member, "1000"
		if killSwitch {
			saysAll(t, sh.says(member, "--direct", "true"), "only root")
			who, id = superuser, "0"
		}
		saysAll(t, sh.says(who, "--direct", "/var/lib/program exec --direct missing; echo status $?"), "status 127")
		saysAll(t, sh.says(outsider, "--direct", "true"), "usermod -aG sprouttunnel", "exit status 1")
		saysAll(t, sh.says(who, "--direct", askMirror(witness4)+askMirror(witness6)+"getent ahostsv4 outside.test; echo user $UID; exit 7"),
			laptop4.String(), laptop6.String(), hotspot4.String(), "user "+id+"\n", "exit status 7")

		// This one moves to a scope of its own, as browsers do.
		scope := sh.cgroup + "/browser.scope"
		p := sh.exec(who, "--direct", "mkdir "+scope+"; echo 0 >"+scope+"/cgroup.procs; while sleep 0.1; do "+askMirror(witness4)+"done")
		goesOnOutside := func() {
			t.Helper()
			from := len(p.Output())
			eventually(t, "the command goes direct", func() bool { return strings.Count(p.Output()[from:], laptop4.String()) > 3 })
		}
		goesOnOutside()
		w.laptop.isSeenAs(witness4, relay4)
		if w.laptop.askDNS("udp", netip.MustParseAddrPort("127.0.0.1:15353"), "outside.test") {
			t.Error("any program can use the direct forwarder")
		}
		w.laptop.doctorFinds(false)
		if log := w.laptop.daemon.Log(); strings.Contains(log, "restored") || strings.Contains(log, "degraded") {
			t.Error("the client found fault with the host")
		}
		w.laptop.daemon.Kill()
		w.laptop.start()
		goesOnOutside()

		must(t, p.Signal(syscall.SIGTERM))
		saysAll(t, fmt.Sprint(p.Wait(within(t, waitTimeout))), "signal: terminated")
		w.laptop.daemon.Kill()
		w.laptop.sprouttunnel("unblock")
		w.laptop.isAsFound(before)
		if left, _ := w.laptop.Run(within(t, waitTimeout), "ls", sh.cgroup, "/run/sprouttunnel"); strings.Contains(left, "sprouttunnel-exec") || strings.Contains(left, "programs") {
			t.Errorf("unblock has left:\n%s", left)
		}
	})
}

func TestABackgroundCommandHasTheLowerEffortDSCP(t *testing.T) {
	w := newWorld(t)
	w.configure()
	w.laptop.set("kill_switch", "true")
	sh := w.laptop.addShell()
	w.connect()
	for to, option := range map[netip.Addr][2]int{server4: {unix.IPPROTO_IP, unix.IP_RECVTOS}, server6: {unix.IPPROTO_IPV6, unix.IPV6_RECVTCLASS}} {
		conn, err := w.server.ListenUDP(netip.AddrPortFrom(to, 9))
		must(t, err)
		defer conn.Close()
		raw, err := conn.SyscallConn()
		must(t, err)
		must(t, raw.Control(func(fd uintptr) { must(t, unix.SetsockoptInt(int(fd), option[0], option[1], 1)) }))
		must(t, conn.SetDeadline(time.Now().Add(waitTimeout)))
		must(t, sh.exec(member, "--background", fmt.Sprintf("echo >/dev/udp/%s/9", to)).Wait(within(t, waitTimeout)))
		control := make([]byte, 64)
		_, n, _, _, err := conn.ReadMsgUDP(make([]byte, 8), control)
		must(t, err)
		if messages, _ := unix.ParseSocketControlMessage(control[:n]); len(messages) != 1 || slices.Max(messages[0].Data) != packet.LowerEffort<<2 {
			t.Errorf("%s got %v", to, messages)
		}
	}
}
