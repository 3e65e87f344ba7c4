package program

import (
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"testing"

	"golang.org/x/sys/unix"

	"sprouttunnel/internal/hostplan"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// A command that cannot be started goes back to the scope that it came from, which holds the user's other programs.
func TestOnlyAScopeMadeForTheCommandIsFollowed(t *testing.T) {
	root, err := Root()
	own, _ := cgroupOf(os.Getpid())
	top := ""
	if err == nil {
		top, err = os.MkdirTemp(filepath.Join(root, string(own)), "sprouttunnel-test-")
	}
	if err != nil {
		t.Skip("cannot make a cgroup:", err)
	}
	t.Cleanup(func() { _ = unix.Rmdir(top) })
	for scope, followed := range map[string]bool{"terminal.scope": false, "older.scope": false, "browser.scope": true} {
		t.Run(scope, func(t *testing.T) {
			t.Setenv("RUNTIME_DIRECTORY", t.TempDir())
			for _, name := range []string{"older.scope", "terminal.scope", "terminal.scope/command", "browser.scope"} {
				must(t, os.Mkdir(filepath.Join(top, name), 0o755))
				t.Cleanup(func() { _ = unix.Rmdir(filepath.Join(top, name)) })
			}
			command := exec.Command("sleep", "60")
			must(t, command.Start())
			defer func() { _, _ = command.Process.Kill(), command.Wait() }()
			moveTo := func(name string) (id uint64) {
				var info unix.Stat_t
				must(t, unix.Stat(filepath.Join(top, name), &info))
				must(t, os.WriteFile(filepath.Join(top, name, "cgroup.procs"), []byte(strconv.Itoa(command.Process.Pid)), 0))
				return info.Ino
			}

			var latest uint64
			r := NewRegistry(func(programs []hostplan.Program) error {
				for _, p := range programs {
					latest = p.Cgroup
				}
				return nil
			})
			moveTo("terminal.scope/command")
			must(t, r.Add(command.Process.Pid, uint32(os.Geteuid()), hostplan.Exempt))
			id := moveTo(scope)
			if r.review(); (latest == id) != followed {
				t.Errorf("followed: %t", latest == id)
			}
		})
	}
}
