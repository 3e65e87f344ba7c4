package e2e

import (
	"bufio"
	"encoding/json"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"sprouttunnel/internal/lab/testbed"
)

func TestDemoComparesTheTwoRuns(t *testing.T) {
	t.Parallel()
	out, err := labCommand(t, "demo", "--json", "--down", "3", "--up", "3", "--warmup", "2s", "--duration", "3s").Output()
	must(t, err)
	var result struct{ Direct, Tunnel testbed.Result }
	must(t, json.Unmarshal(out, &result))
	// The types above would follow a renamed field, which users' programs would not.
	var named struct {
		Version        int
		Direct, Tunnel map[string]map[string]any
	}
	must(t, json.Unmarshal(out, &named))
	if named.Version != 1 || named.Direct["down"]["bulk_mbps"] == nil || named.Tunnel["up"]["call_p95_ms"] == nil ||
		named.Tunnel["client"]["cpu_cores"] == nil || named.Tunnel["relay"]["peak_mib"] == nil {
		t.Errorf("a released field is missing:\n%s", out)
	}
	direct, tunnel := result.Direct.Down, result.Tunnel.Down
	if direct.BulkMbps == 0 || tunnel.BulkMbps == 0 || tunnel.CallMbps == 0 || result.Tunnel.Client.PeakMiB == 0 {
		t.Errorf("a load or a daemon did not run:\n%s", out)
	}
	// This compares queues in the emulated link, which a busy machine does not fill.
	if tunnel.CallPacketP50Ms >= direct.CallPacketP50Ms {
		t.Errorf("the call took %v ms through the tunnel and %v ms without", tunnel.CallPacketP50Ms, direct.CallPacketP50Ms)
	}
}

func TestDemoUsesASecondLink(t *testing.T) {
	t.Parallel()
	out, err := labCommand(t, "demo", "--json", "--down", "1", "--down2", "6", "--up", "3", "--multipath", "bond", "--warmup", "2s", "--duration", "3s").Output()
	must(t, err)
	var result struct{ Direct, Tunnel testbed.Result }
	must(t, json.Unmarshal(out, &result))
	if result.Direct.Down.BulkMbps > 1 || result.Tunnel.Down.BulkMbps <= 1 {
		t.Errorf("only the tunnel should carry more than the first link can:\n%s", out)
	}
}

func TestDemoRefusesBadFlags(t *testing.T) {
	t.Parallel()
	for flag, want := range map[string]string{
		"--down=missing.trace":  "missing.trace",
		"--duration=0s":         "--duration",
		"--multipath=bond":      "add --down2",
		"--down2=missing.trace": "--down2",
		"--loss=5":              "5%",
		"--queue=red":           "codel",
		"--controller=aimd":     "only in the simulator: use one of sprout",
		"--controller=reno":     "sprout-classic",
	} {
		out, err := labCommand(t, "demo", flag).CombinedOutput()
		if err == nil || !strings.Contains(string(out), want) || strings.Contains(string(out), "Measuring") {
			t.Errorf("%s: got %v and %q, want an early error with %q", flag, err, out, want)
		}
	}
}

func TestDemoLeavesNothingBehind(t *testing.T) {
	t.Parallel()
	for _, signal := range []syscall.Signal{syscall.SIGINT, syscall.SIGKILL} {
		t.Run(signal.String(), func(t *testing.T) {
			t.Parallel()
			dir := t.TempDir()
			demo := labCommand(t, "demo", "--down=1", "--up=1")
			demo.Dir, demo.Env = dir, append(os.Environ(), "TMPDIR="+dir, "HOME="+dir)
			progress, err := demo.StderrPipe()
			must(t, err)
			must(t, demo.Start())
			for lines := bufio.NewScanner(progress); lines.Scan() && !strings.HasPrefix(lines.Text(), "Measuring"); {
			}
			daemons := childrenOf(t, demo.Process.Pid)
			if len(daemons) != 2 {
				t.Errorf("the demo has the children %v, want a client and a relay", daemons)
			}

			must(t, demo.Process.Signal(signal))
			_, _ = io.Copy(io.Discard, progress)
			if demo.Wait() == nil {
				t.Error("an interrupted demo reported success")
			}
			for _, pid := range daemons {
				// A zombie has no namespaces; it only waits for init to notice it.
				eventually(t, "process "+pid+" ends", func() bool {
					_, err := os.Readlink("/proc/" + pid + "/ns/net")
					return err != nil
				})
			}
			if left, _ := os.ReadDir(dir); len(left) > 0 {
				t.Errorf("the demo left %v", left)
			}
		})
	}
}

func childrenOf(t *testing.T, parent int) (pids []string) {
	t.Helper()
	paths, err := filepath.Glob("/proc/[0-9]*/status")
	must(t, err)
	for _, path := range paths {
		if text, err := os.ReadFile(path); err == nil && strings.Contains(string(text), fmt.Sprintf("\nPPid:\t%d\n", parent)) {
			pids = append(pids, filepath.Base(filepath.Dir(path)))
		}
	}
	return pids
}
