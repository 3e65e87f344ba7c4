// Package packaging tests the scripts that go into building and installing a package.
package packaging

import (
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// calls runs a maintainer script on a systemd host that has only the given
// programs, each of which prints how it was called.
func calls(t *testing.T, script, argument string, programs ...string) string {
	dir := t.TempDir()
	must(t, os.WriteFile(filepath.Join(dir, "fake"), []byte("#!/bin/sh\necho \"${0##*/} $*\"\n"), 0o700))
	for _, program := range programs {
		must(t, os.Symlink("fake", filepath.Join(dir, program)))
	}
	text, err := os.ReadFile(script)
	must(t, err)
	moved := strings.NewReplacer("/run/systemd/system", dir, "/usr/bin", dir).Replace(string(text))
	cmd := exec.Command("/bin/sh", "-c", moved, script, argument)
	cmd.Env = []string{"PATH=" + dir}
	out, err := cmd.CombinedOutput()
	must(t, err)
	return strings.ReplaceAll(strings.ReplaceAll(string(out), " sprouttunnel.service", ""), "\n", "; ")
}

func TestOnDebianThePolicyDecidesOnRestartsAndStops(t *testing.T) {
	for _, c := range []struct{ script, argument, invoker, want string }{
		{"postinstall.sh", "configure", "deb-systemd-invoke", "groupadd --force --system sprouttunnel; systemctl daemon-reload; deb-systemd-invoke try-restart; "},
		{"postinstall.sh", "2", "rpm", "groupadd --force --system sprouttunnel; systemctl daemon-reload; systemctl try-restart; "},
		{"preremove.sh", "remove", "deb-systemd-invoke", "systemctl disable; deb-systemd-invoke stop; sprouttunnel unblock; "},
		{"preremove.sh", "0", "rpm", "systemctl disable; systemctl stop; sprouttunnel unblock; "},
		{"preremove.sh", "upgrade", "deb-systemd-invoke", ""},
	} {
		if got := calls(t, c.script, c.argument, "systemctl", "sprouttunnel", "groupadd", c.invoker); got != c.want {
			t.Errorf("%s %s ran %q, want %q", c.script, c.argument, got, c.want)
		}
	}
}

func TestNoticesCoverTheLinkedLibraries(t *testing.T) {
	cmd := exec.Command("./notices.sh", "sprouttunnel/cmd/sprouttunnel")
	cmd.Stderr = os.Stderr
	out, err := cmd.Output()
	must(t, err)
	for text, want := range map[string]bool{
		"The Go Authors":                      true,
		"======== github.com/flynn/noise v":   true,
		"======== golang.zx2c4.com/wireguard": true,
		": NOTICE\n":                          true, // Prometheus's, which the Apache licence requires
		"pgregory.net/rapid":                  false,
	} {
		if strings.Contains(string(out), text) != want {
			t.Errorf("%q should be in the notices: %v", text, want)
		}
	}
}
