// Package program tells one program's traffic from the rest, by its cgroup.
//
// `sprouttunnel exec` enters a cgroup of its own, asks the daemon to note it, and
// then becomes the program. The new cgroup lies below the old one where it can, so
// it keeps any limits. The daemon moves no process, and so needs no more privilege.
package program

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"time"

	"github.com/godbus/dbus/v5"
	"golang.org/x/sys/unix"
)

const (
	// namePrefix is followed by the ID of the process that made the cgroup.
	namePrefix = "sprouttunnel-exec-"
	// scopeTimeout is far above the milliseconds that systemd takes to make a scope.
	scopeTimeout = 5 * time.Second
)

// A cgroup is a path below the root of the version 2 hierarchy.
type cgroup string

// Root returns where the version 2 hierarchy is mounted.
func Root() (string, error) {
	for _, dir := range []string{"/sys/fs/cgroup", "/sys/fs/cgroup/unified"} {
		var fs unix.Statfs_t
		if unix.Statfs(dir, &fs) == nil && fs.Type == unix.CGROUP2_SUPER_MAGIC {
			return dir, nil
		}
	}
	return "", errors.New("this needs cgroups of version 2: run `sudo mount -t cgroup2 none /sys/fs/cgroup`")
}

func cgroupOf(process int) (cgroup, error) {
	text, err := os.ReadFile(fmt.Sprintf("/proc/%d/cgroup", process))
	if err != nil {
		return "", err
	}
	return parseCgroup(string(text))
}

// parseCgroup reads /proc/PID/cgroup. The root is ".".
func parseCgroup(text string) (cgroup, error) {
	for line := range strings.SplitSeq(text, "\n") {
		if path, ok := strings.CutPrefix(line, "0::/"); ok && filepath.IsLocal("./"+path) {
			return cgroup(filepath.Clean("./" + path)), nil
		}
	}
	return "", errors.New("the process is in no cgroup of version 2 that can be seen from here")
}

func (c cgroup) level() uint32 { return uint32(strings.Count(string(c), "/") + 1) }

func (c cgroup) holds(other cgroup) bool { return strings.HasPrefix(string(other)+"/", string(c)+"/") }

// Enter moves this process into a new cgroup. leave undoes that, as far as it can.
func Enter() (leave func(), err error) {
	root, err := Root()
	if err != nil {
		return nil, err
	}
	own, err := cgroupOf(os.Getpid())
	if err != nil {
		return nil, err
	}
	parent, name := filepath.Join(root, string(own)), namePrefix+strconv.Itoa(os.Getpid())
	sweep(parent)
	dir := filepath.Join(parent, name)
	leave = func() { _, _ = join(parent), unix.Rmdir(dir) } // A later sweep removes what is left.
	if err = os.Mkdir(dir, 0o755); err == nil || errors.Is(err, os.ErrExist) {
		// Whatever the umask, a daemon without CAP_DAC_OVERRIDE must be able to look inside.
		if err = errors.Join(os.Chmod(dir, 0o755), join(dir)); err == nil {
			return leave, nil
		}
		leave()
	}
	// A login session's cgroup belongs to root, but the user's systemd can move a process out of it.
	if scopeErr := enterScope(name + ".scope"); scopeErr != nil {
		return nil, fmt.Errorf("cannot make a cgroup for the command (%w), and nor can your systemd (%w): use sudo", err, scopeErr)
	}
	return func() {}, nil
}

func join(dir string) error { return os.WriteFile(filepath.Join(dir, "cgroup.procs"), []byte("0"), 0) }

// sweep removes the cgroups of commands that have ended, which a confined daemon cannot.
// The kernel keeps any that still has a process.
func sweep(parent string) {
	entries, _ := os.ReadDir(parent) // If it cannot be read, it cannot be changed.
	for _, entry := range entries {
		id, ours := strings.CutPrefix(entry.Name(), namePrefix)
		if maker, err := strconv.Atoi(id); ours && err == nil && errors.Is(unix.Kill(maker, 0), unix.ESRCH) {
			_ = unix.Rmdir(filepath.Join(parent, entry.Name()))
		}
	}
}

func enterScope(name string) error {
	bus, err := dbus.SessionBusPrivateNoAutoStartup()
	if err != nil {
		return err
	}
	defer bus.Close()
	if err := bus.Auth(nil); err != nil {
		return err
	}
	if err := bus.Hello(); err != nil {
		return err
	}
	type property struct {
		Name  string
		Value dbus.Variant
	}
	type unit struct {
		Name       string
		Properties []property
	}
	properties := []property{{"PIDs", dbus.MakeVariant([]uint32{uint32(os.Getpid())})}, {"CollectMode", dbus.MakeVariant("inactive-or-failed")}}
	systemd := bus.Object("org.freedesktop.systemd1", "/org/freedesktop/systemd1")
	if err := systemd.Call("org.freedesktop.systemd1.Manager.StartTransientUnit", 0, name, "fail", properties, []unit{}).Err; err != nil {
		return err
	}
	for deadline := time.Now().Add(scopeTimeout); time.Now().Before(deadline); time.Sleep(5 * time.Millisecond) {
		if own, _ := cgroupOf(os.Getpid()); filepath.Base(string(own)) == name {
			return nil
		}
	}
	return fmt.Errorf("%s did not start", name)
}
